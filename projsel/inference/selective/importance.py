"""The importance sampler of Rügamer, Baumann and Greven, with a mixture proposal."""

import numpy as np
from scipy import special

from projsel.arrays import Floats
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


def sample_line(
    inside: InsideMany, law: StatisticLaw, *, n_samples: int, rng: np.random.Generator
) -> SampledLaw:
    """Draw values of the statistic, and keep those at which ``inside`` holds."""
    observed, null = law.observed / law.sd, null_centre(law.df)
    places, spreads, shares = _MIXTURE.T
    means = null + (places if law.df is None else np.abs(places)) * (observed - null)
    counts = np.diff(np.round(np.cumsum([0, *shares]) * n_samples)).astype(int)
    # Stratified, and mirrored with the observed value so that negating y negates the result.
    uniforms = np.concatenate([(np.arange(n) + rng.random(n)) / max(n, 1) for n in counts])
    noise = special.ndtri(uniforms) * (-1 if observed < 0 else 1)
    draws = np.sort(np.repeat(means, counts) + np.repeat(spreads, counts) * noise)
    draws = draws if law.df is None else draws[draws > 0]

    def log_proposal(values: Floats) -> Floats:
        exponents = -0.5 * ((values[:, None] - means) / spreads) ** 2
        return special.logsumexp(exponents, b=counts / n_samples / spreads, axis=1)

    samples = law.sd * draws[np.asarray(inside(law.sd * draws), dtype=bool)]
    if not (samples < law.observed).any() or not (samples > law.observed).any():
        samples = np.sort(np.append(samples, law.observed))  # an empty side is not a p-value of 0
    return SampledLaw(
        observed=law.observed,
        sd=law.sd,
        df=law.df,
        n_evaluations=len(draws),
        samples=samples,
        log_proposal=log_proposal(samples / law.sd),
    )
