"""Run a reference's chains with either sampler, here or on an executor."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from projsel.arrays import Floats
from projsel.design import Design, Observations
from projsel.reference_models.compat import group_of
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.nuts import STATISTICS, run_chain
from projsel.reference_models.prior import ChosenPrior, scale_prior
from projsel.reference_models.pymc_draws import solver_draws
from projsel.reference_models.pymc_model import build_pymc_model
from projsel.reference_models.pymc_sampling import sample_quietly
from projsel.reference_models.scales import horseshoe_scales
from projsel.reference_models.whitened import Density, Draws, WhitenedPosterior
from projsel.runtime.progress import Advance, progress_bar, shows_progress
from projsel.runtime.threads import away_from_signals, count_workers
from projsel.runtime.workers import Workers

_PYMC_NAMES = {"depth": "tree_depth"}


class Settings(NamedTuple):
    """How long NUTS runs. ``draws`` and ``tune`` are per chain."""

    draws: int
    tune: int
    chains: int
    target_accept: float


class ChainDraws(NamedTuple):
    """Draws on the scale of ``Conditional.structure``, chain after chain.

    With several linear predictors, all but the dispersion have a row for each, draw by draw.
    """

    coefficients: Floats  # the intercept lacks its prior's centre
    covariance: Floats
    dispersion: Floats | None
    horseshoe: dict[str, Floats]
    statistics: dict[str, NDArray]  # each (chain, draw)


def _whitened_chain(
    posterior: WhitenedPosterior, settings: Settings, advance: Advance | None, seed: list[int]
) -> tuple[Draws, dict[str, NDArray]]:
    density, rng = Density(posterior), np.random.default_rng(seed)
    try:
        chain = run_chain(
            density.callback,
            density.data,
            density.first_point(rng),
            draws=settings.draws,
            tune=settings.tune,
            target_accept=posterior.acceptance(settings.target_accept),
            thinning=posterior.thinning,
            seed=int(rng.integers(2**63)),
            advance=advance,
        )
    finally:
        density.raise_any_error()
    return density.draws(chain.points, rng), chain.statistics


def nutpie_chains(
    model: Conditional,
    prior: ChosenPrior,
    observed: Observations,
    settings: Settings,
    seed: int,
    workers: Workers,
    progress: bool | None,
) -> ChainDraws:
    """Sample the whitened posterior, each chain as a task with its own seed."""
    scaled = scale_prior(prior, model.layout)
    family, steps = model.layout.design.family, settings.draws + settings.tune
    with progress_bar("Sampling", settings.chains * steps, progress) as advance:
        posterior = WhitenedPosterior.of(model, scaled, observed)
        seeds = [[seed, 4, chain] for chain in range(settings.chains)]
        # An interrupt as nutpie starts would free the arrays that its threads go on writing to.
        one_chain = partial(away_from_signals, _whitened_chain, posterior, settings)
        if workers.executor is not None:  # a bar cannot travel, so it moves by whole chains
            run = partial(one_chain, None)
            chains = workers.map(run, seeds, lambda count=1: advance(count * steps))
        else:
            here = workers if posterior.is_worth_threads else Workers(1)
            chains = here.map(partial(one_chain, advance), seeds)
    draws = Draws(*map(np.concatenate, zip(*(each for each, _ in chains), strict=True)))
    return ChainDraws(
        np.concatenate(draws.coefficients),
        np.concatenate(draws.covariance),
        family.from_free(draws.free) if family.dispersion_name else None,
        horseshoe_scales(np.concatenate(draws.scales), scaled),
        {name: np.stack([each[name] for _, each in chains]) for name in STATISTICS},
    )


def _sample_with_pymc(
    design: Design,
    prior: ChosenPrior,
    observed: Observations,
    settings: Settings,
    cores: int,
    shows_bar: bool,
    seed: int,
) -> ChainDraws:
    model = build_pymc_model(design, prior, observed=observed)
    idata = sample_quietly(
        **settings._asdict(),
        model=model,
        var_names=[variable.name for variable in model.free_RVs],
        nuts_sampler="pymc",
        cores=cores,
        random_seed=seed,
        progressbar=shows_bar,
    )
    posterior, found = group_of(idata, "posterior"), group_of(idata, "sample_stats")
    statistics = {name: found[_PYMC_NAMES.get(name, name)].to_numpy() for name in STATISTICS}
    return ChainDraws(*solver_draws(design, prior, posterior), statistics)


def pymc_chains(
    model: Conditional,
    prior: ChosenPrior,
    observed: Observations,
    settings: Settings,
    seed: int,
    workers: Workers,
    progress: bool | None,
) -> ChainDraws:
    """Sample the PyMC model. PyMC starts its chains from one another, so they are one task."""
    run = partial(_sample_with_pymc, model.layout.design, prior, observed, settings)
    if workers.executor is None:
        return run(count_workers(workers.n_jobs), shows_progress(progress), seed)
    with progress_bar("Sampling", 1, progress) as advance:
        return workers.map(partial(run, 1, False), [seed], advance)[0]
