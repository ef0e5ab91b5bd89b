"""Sample a reference, by nutpie on the whitened posterior or by PyMC on the plain model."""

import math
import numbers
from dataclasses import asdict, dataclass, replace

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.design import Design, GroupTerm, SmoothTerm, Term
from projsel.errors import InputError, check_choice, check_count
from projsel.mixed.layout import check_dense_columns
from projsel.reference_models.chains import ChainDraws, Settings, nutpie_chains, pymc_chains
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.diagnostics import diagnose
from projsel.reference_models.draws import check_cells
from projsel.reference_models.prior import ChosenPrior, scale_prior
from projsel.reference_models.record import Reference
from projsel.runtime.threads import single_threaded_blas
from projsel.runtime.workers import Workers
from projsel.solver import multiply

SAMPLERS = ("nutpie", "pymc")
MAX_CHAINS = 1_000
MAX_ITERATIONS = 5_000_000  # of all chains together, tuning included
MAX_STORED_VALUES = 500_000_000  # iterations times parameters


def check_sampling(
    design: Design,
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float = 0.85,
    sampler: str = SAMPLERS[0],
) -> None:
    """Refuse sampler settings that are invalid or too large for a design, allocating nothing."""
    check_choice("sampler", sampler, SAMPLERS)
    check_count("draws", draws, 2)
    check_count("tune", tune)
    check_count("chains", chains)
    if not isinstance(target_accept, numbers.Real) or not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    if chains > MAX_CHAINS:
        raise InputError(
            f"chains={chains:,} is past the limit of {MAX_CHAINS:,}. Two to four are usual."
        )
    iterations = int(chains) * (int(draws) + int(tune))
    largest = f"tune={tune:,}" if tune > draws else f"draws={draws:,}"
    asked = f"{largest} with chains={chains:,} makes {iterations:,} iterations"
    if iterations > MAX_ITERATIONS:
        raise InputError(
            f"{asked}, past the limit of {MAX_ITERATIONS:,}. "
            "A few hundred tuning steps and a few thousand draws are usual."
        )
    n_predictors = math.prod(design.family.predictor_shape)
    check_cells(len(design.data) * n_predictors, int(draws) * int(chains))
    check_dense_columns(design, list(design.terms))
    size = n_predictors * _count_coefficients(design)
    if iterations * size > MAX_STORED_VALUES:
        raise InputError(
            f"{asked} of {size:,} coefficients, past the limit of {MAX_STORED_VALUES:,} values: "
            f"sampling would need about {40 * iterations * size / 2**30:.0f} GiB. "
            f"Use at most {MAX_STORED_VALUES // size:,} iterations in all."
        )


def _count_coefficients(design: Design) -> int:
    def count(term: Term) -> int:
        if isinstance(term, SmoothTerm):
            return sum(term.part_sizes)
        return len(term.names()) * (len(term.grouping.keys) if isinstance(term, GroupTerm) else 1)

    return design.intercept + sum(map(count, design.terms))


@dataclass(frozen=True, eq=False)
class Sampler:
    """Samples one design, for its own responses and weights or for others."""

    design: Design
    prior: ChosenPrior
    settings: Settings
    workers: Workers
    name: str = SAMPLERS[0]

    def __call__(
        self,
        y: Floats | None = None,
        weights: Floats | None = None,
        seed: int = 0,
        progress: bool | None = False,
    ) -> Reference:
        """Return draws for all of the design's rows. The priors keep the design's own scale.

        ``y`` is per trial, and a censored row's bounds move with it. A level whose rows all have
        weight 0 gets effects from the group distribution.
        """
        own = self.design.observations
        observed = own if weights is None else replace(own, weights=weights)
        if y is not None:
            bounds = None if own.bounds is None else own.bounds + (y - own.y)[:, None]
            observed = replace(observed, y=y, bounds=bounds)
        run = pymc_chains if self.name == "pymc" else nutpie_chains
        with single_threaded_blas:
            model = Conditional.of(self.design, self.prior.exchangeable)
            sampled = run(model, self.prior, observed, self.settings, seed, self.workers, progress)
            return self._as_reference(model, sampled, seed)

    def _as_reference(self, model: Conditional, sampled: ChainDraws, seed: int) -> Reference:
        design, n_chains = self.design, self.settings.chains
        prior = scale_prior(self.prior, model.layout)
        centre = prior.centre
        coefficients, covariance = sampled.coefficients, sampled.covariance
        if design.intercept:
            coefficients[:, -model.layout.structure.n_fixed] += np.resize(centre, len(coefficients))
        linpred = multiply(model.structure, coefficients)
        linpred += design.observations.offset
        if shape := design.family.predictor_shape:
            linpred = as_floats(linpred.reshape(-1, *shape, linpred.shape[1]).mT)
        parameters = model.layout.estimates(coefficients, covariance)
        n_divergences = int(sampled.statistics["diverging"].sum())
        return Reference(
            design,
            linpred,
            sampled.dispersion,
            n_chains,
            "fit_reference",
            replace(parameters, predictor_correlation=prior.predictor_correlation),
            model.fixed_sd_on_data_scale(covariance),
            centre,
            diagnose(linpred, sampled.dispersion, n_chains, n_divergences),
            settings={
                "prior": asdict(self.prior),
                **self.settings._asdict(),
                "seed": seed,
                "sampler": self.name,
            },
            sample_statistics=sampled.statistics,
            horseshoe=sampled.horseshoe,
        )


def sampler_of(reference: Reference, n_jobs: int | None = None) -> Sampler | None:
    """Return the sampler that made a reference, if ``fit_reference`` did."""
    if reference.source != "fit_reference":
        return None
    stored = reference.settings
    settings = Settings(*(stored[name] for name in Settings._fields))
    name = stored.get("sampler", SAMPLERS[0])
    return Sampler(reference.design, reference.prior, settings, Workers(n_jobs), name)
