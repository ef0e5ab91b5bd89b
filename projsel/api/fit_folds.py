"""``fit_folds``: refit the reference without each of K folds."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from projsel.api.reference_model import ReferenceModel
from projsel.arrays import Bools
from projsel.design import Design
from projsel.errors import InputError, warn
from projsel.families.latent import Latent
from projsel.reference_models import Reference
from projsel.reference_models.draws import reference_from_draws
from projsel.reference_models.sampling import sampler_of
from projsel.runtime.progress import progress_bar
from projsel.runtime.threads import count_workers
from projsel.runtime.workers import Workers, resolve_seed
from projsel.search.fold_fits import Folds, assign_folds, count_copies, whole_rows


def _from_callable(design: Design, result: Any, train: Bools) -> Reference:
    linpred, extra = result if isinstance(result, tuple) else (result, None)
    if isinstance(extra, Latent):
        design, extra = replace(design, family=extra), None
    return reference_from_draws(design, linpred, extra, "refit_fold", train=train)


def _takes_weights(refit_fold: Callable[..., Any]) -> bool:
    """A function that only swallows the keyword in ``**kwargs`` would fit the held-out copies."""
    try:
        return "train_weights" in list(inspect.signature(refit_fold).parameters)[1:]
    except (TypeError, ValueError):
        return False


def fit_folds(
    ref: ReferenceModel,
    *,
    n_folds: int = 5,
    group: str | ArrayLike | None = None,
    stratify: str | ArrayLike | None = None,
    refit_fold: Callable[..., Any] | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Folds:
    """Refit a reference without each of K folds, once, for any number of selections.

    A row of weight 3 is three observations, which fall into folds as three rows would.

    Parameters
    ----------
    ref
        The reference. One from ``fit_reference`` is sampled again without compiling again. One
        from ``from_bambi`` is sampled by PyMC, with the model's own priors and terms, and as many
        chains and draws as it has.
    n_folds
        The number of folds.
    group
        A column's name, or a value for each row: rows with the same value share a fold. The
        effects of a level that is left out are integrated over.
    stratify
        A column's name, or a value for each row: each fold gets an even share of each value.
    refit_fold
        For any other reference. ``refit_fold(train)`` gets a mask of the rows to fit,
        and returns ``linpred`` for all rows, or ``(linpred, dispersion)``; for a latent family,
        ``(linpred, Latent)``. With weights of 2 or more, write
        ``refit_fold(train, train_weights)`` and fit with those weights, one for each row. A mask
        alone cannot hold out some of a row's copies, so rows then stay whole, with a warning.
    seed, n_jobs, executor, progress
        As for ``select``.

    Returns
    -------
    Folds
        Each row's fold and the refitted draws, for ``select(cv="kfold", folds=...)``.

    Examples
    --------
    >>> folds = fit_folds(ref, n_folds=3, seed=1)
    >>> sorted(select(ref, cv="kfold", folds=folds, seed=1).ranking[:2])
    ['(1 | g)', 'x']
    """
    reference = ref._reference
    design = reference.design
    seed = resolve_seed(seed)
    weights = design.observations.weights
    can_divide = refit_fold is None or _takes_weights(refit_fold)
    assignment, divided = assign_folds(
        design, n_folds, group, stratify, seed, divide_rows=can_divide
    )
    if not can_divide and group is None and count_copies(weights).max() > 1:
        warn(
            "refit_fold takes only a mask, which cannot hold out a part of a weighted row, so all "
            "of a row's copies share a fold and too few terms may be selected. Write "
            "refit_fold(train, train_weights), and fit your model with those weights."
        )
    kept = weights - (whole_rows(assignment, n_folds, weights) if divided is None else divided)
    seeds = (np.random.SeedSequence(seed).generate_state(n_folds) // 2).tolist()

    # Locally the folds take turns: a sampler uses the cores itself, and need not be thread-safe.
    workers = Workers(n_jobs if executor else 1, executor)
    cores = 1 if executor else count_workers(n_jobs)
    sampler = sampler_of(reference, cores)

    def refit(fold: int) -> Reference:
        if refit_fold is not None:
            train = (assignment != fold) | (kept[fold] > 0)
            options = {"train_weights": kept[fold]} if can_divide else {}
            return _from_callable(design, refit_fold(train, **options), train)
        assert sampler is not None
        return sampler(weights=kept[fold], seed=seeds[fold])

    if not (refit_fold or sampler or ref._bambi):
        saved = " A saved file holds no Bambi model." if reference.source == "from_bambi" else ""
        raise InputError(
            "K-fold validation must refit the reference, which only one from fit_reference or "
            f"from_bambi can do.{saved} Pass folds=fit_folds(ref, refit_fold=...) with a function "
            "that fits your model."
        )
    with progress_bar("Refitting the reference", n_folds, progress) as advance:
        if ref._bambi and refit_fold is None:
            fits = ref._bambi.refits(kept, seeds, workers, cores, advance)
        else:
            fits = workers.map(refit, range(n_folds), advance)
    if troubled := [
        each.diagnostics for each in fits if each.diagnostics and each.diagnostics.warnings
    ]:
        first = troubled[0].warnings[0]
        warn(f"The sampler had trouble in {len(troubled)} of {n_folds} folds. {first}")
    levels = None if group is None else design.levels_of("group", group)
    return Folds(assignment, seed, tuple(fits), levels, divided)
