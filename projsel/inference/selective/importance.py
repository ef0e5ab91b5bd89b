"""The importance sampler of Rügamer, Baumann and Greven, with a mixture proposal."""

import numpy as np
from scipy import special

from projsel.arrays import Bools, Floats
from projsel.inference.selective.laws import SampledLaw, StatisticLaw
from projsel.inference.selective.scan import InsideMany, null_centre

# Each component's place from the null (0) to the observed value (1), its spread and its share.
# The first four are the paper's. The others serve a two-sided rule, a narrow set and the interval.
_MIXTURE = np.array(
    [
        (0, 1, 0.1),
        (1 / 3, 1, 0.1),
        (2 / 3, 1, 0.1),
        (1, 1, 0.25),
        (-1, 1, 0.15),
        (1, 0.15, 0.15),
        (1, 4, 0.15),
    ]
)
_PILOT_SHARE = 0.7


def _counts(shares: Floats, total: int) -> Floats:
    return np.diff(np.round(np.cumsum([0, *shares]) * total))


def _draw(components: Floats, rng: np.random.Generator) -> Floats:
    """Draw stratified samples from normal components, each a row of mean, spread and count."""
    parts = []
    for mean, spread, count in components:
        uniforms = (np.arange(count) + rng.random(int(count))) / max(count, 1)
        parts.append(mean + spread * special.ndtri(uniforms))
    return np.concatenate(parts)


def _where_null_has_mass(draws: Floats, accepted: Bools, null: float, total: int) -> Floats:
    """Return components at the accepted values nearest the null, which carry the p-value."""
    found = []
    for side in (draws <= null, draws > null):
        if (side & accepted).any():
            distances = np.abs(draws - null)
            best = np.flatnonzero(side & accepted)[np.argmin(distances[side & accepted])]
            gap = distances[best] - distances[side & (distances < distances[best])].max(initial=0)
            found.append((draws[best], max(1 / max(distances[best], 1.0), gap / 2)))
    return np.column_stack([found, _counts(np.full(len(found), 1 / len(found)), total)])


def sample_line(
    inside: InsideMany, law: StatisticLaw, *, n_samples: int, rng: np.random.Generator
) -> SampledLaw:
    """Draw values of the statistic, and keep those at which ``inside`` holds.

    A pilot from the fixed mixture shows where to draw the rest. All are weighted as draws from
    the joint mixture.
    """
    # Working on the observed side makes negating y negate the result.
    sign = -1.0 if law.observed < 0 else 1.0
    observed, null, used = abs(law.observed) / law.sd, null_centre(law.df), 0

    def sample(components: Floats) -> tuple[Floats, Bools]:
        nonlocal used
        draws = _draw(components, rng)
        draws = draws if law.df is None else draws[draws > 0]
        used += len(draws)
        return draws, np.asarray(inside(sign * law.sd * draws), dtype=bool)

    places, spreads, shares = _MIXTURE.T
    means = null + (places if law.df is None else np.abs(places)) * (observed - null)
    n_pilot = round(_PILOT_SHARE * n_samples)
    pilot = np.column_stack([means, spreads, _counts(shares, n_pilot)])
    first, first_accepted = sample(pilot)
    aimed = _where_null_has_mass(
        np.append(first, observed), np.append(first_accepted, True), null, n_samples - n_pilot
    )
    second, second_accepted = sample(aimed)
    samples = sign * law.sd * np.concatenate([first[first_accepted], second[second_accepted]])
    if not (samples < law.observed).any() or not (samples > law.observed).any():
        samples = np.append(samples, law.observed)  # an empty side is not a p-value of 0
    samples = np.sort(samples)

    means, spreads, counts = np.vstack([pilot, aimed]).T
    exponents = -0.5 * ((sign * samples[:, None] / law.sd - means) / spreads) ** 2
    return SampledLaw(
        observed=law.observed,
        sd=law.sd,
        df=law.df,
        n_evaluations=used,
        samples=samples,
        log_proposal=special.logsumexp(exponents + np.log((counts + 1e-300) / spreads), axis=1),
    )
