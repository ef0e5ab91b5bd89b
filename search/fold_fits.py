"""Refit the reference without each of K folds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from projsel.archive import Saveable
from projsel.arrays import Ints
from projsel.design import Design
from projsel.display import Displayed
from projsel.errors import InputError, check_count, warn
from projsel.families.latent import Latent
from projsel.reference_models import Reference, ReferenceModel
from projsel.reference_models.draws import reference_from_draws
from projsel.reference_models.sampling import sampler_of
from projsel.runtime.progress import progress_bar
from projsel.runtime.workers import Workers, resolve_seed

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Folds(Displayed, Saveable):
    """A reference refitted without each fold, for ``select(cv="kfold", folds=...)``.

    Attributes
    ----------
    assignment
        Each row's fold, from 0.
    seed
        Reproduces the split and the refits.
    """

    assignment: Ints
    seed: int
    _references: tuple[Reference, ...]

    def _headline(self) -> str:
        return f"Folds: {len(self._references)} refits of {self._references[0].design.formula}"

    def _shown_table(self) -> pd.DataFrame:
        return pd.DataFrame({"rows": np.bincount(self.assignment)}).rename_axis("fold")

    def _overview(self) -> "xr.Dataset":
        return pd.DataFrame({"fold": self.assignment}).rename_axis("row").to_xarray()


def assign_folds(design: Design, n_folds: int, group: Any, stratify: Any, seed: int) -> Ints:
    """Split the rows evenly: at random, within strata, or keeping each group whole."""
    check_count("n_folds", n_folds, 2)
    if group is not None and stratify is not None:
        raise InputError("Folds can be grouped or stratified, not both. Keep one.")
    rng, n_rows = np.random.default_rng([seed, 2]), len(design.data)
    units = np.arange(n_rows) if group is None else design.levels_of("group", group)
    sizes = np.bincount(units)
    if n_folds > len(sizes):
        what = "rows" if group is None else "groups"
        raise InputError(f"n_folds={n_folds} is more than the {len(sizes)} {what}. Lower it.")
    folds = np.empty(len(sizes), dtype=np.int64)
    if group is None:
        strata = np.zeros(n_rows) if stratify is None else design.levels_of("stratify", stratify)
        folds[np.lexsort((rng.random(n_rows), strata))] = np.arange(n_rows) % n_folds
        return folds
    totals = np.zeros(n_folds)
    for unit in np.lexsort((rng.random(len(sizes)), -sizes)):
        folds[unit] = np.argmin(totals)
        totals[folds[unit]] += sizes[unit]
    return folds[units]


def _from_callable(design: Design, result: Any) -> Reference:
    linpred, extra = result if isinstance(result, tuple) else (result, None)
    if isinstance(extra, Latent):
        design, extra = replace(design, family=extra), None
    return reference_from_draws(design, linpred, extra, "refit_fold")


def fit_folds(
    ref: ReferenceModel,
    *,
    n_folds: int = 5,
    group: Any = None,
    stratify: Any = None,
    refit_fold: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Folds:
    """Refit a reference without each of K folds, once, for any number of selections.

    Parameters
    ----------
    ref
        The reference. One from ``fit_reference`` is sampled again without compiling again.
    n_folds
        The number of folds.
    group
        A column's name, or a value for each row: rows with the same value share a fold. The
        effects of a level that is left out are integrated over.
    stratify
        A column's name, or a value for each row: each fold gets an even share of each value.
    refit_fold
        For a reference made elsewhere. ``refit_fold(train)`` gets a mask of the rows to fit,
        and returns ``linpred`` for all rows, or ``(linpred, dispersion)``; for a latent family,
        ``(linpred, Latent)``.
    seed, n_jobs, executor, progress
        As for ``select``.

    Examples
    --------
    >>> folds = fit_folds(ref, n_folds=10, group="subject", seed=1)  # doctest: +SKIP
    >>> sel = select(ref, cv="kfold", folds=folds)  # doctest: +SKIP
    """
    reference, seed = ref._reference, resolve_seed(seed)
    design, refit = reference.design, sampler_of(reference, 1 if executor else n_jobs)
    assignment = assign_folds(design, n_folds, group, stratify, seed)
    if refit is None and refit_fold is None:
        raise InputError(
            "K-fold validation must refit the reference, which only one from fit_reference can "
            "do. Pass folds=fit_folds(ref, refit_fold=...) with a function that fits your model."
        )
    seeds = np.random.SeedSequence(seed).generate_state(n_folds) // 2

    def fit(fold: int) -> Reference:
        train = assignment != fold
        if refit_fold is not None:
            return _from_callable(design, refit_fold(train))
        assert refit is not None
        return refit(weights=design.observations.weights * train, seed=int(seeds[fold]))

    # Locally the folds take turns: a sampler uses the cores itself, and need not be thread-safe.
    workers = Workers(n_jobs if executor else 1, executor)
    with progress_bar("Refitting the reference", n_folds, progress) as advance:
        fits = workers.map(fit, range(n_folds), advance)
    if troubled := [
        each.diagnostics for each in fits if each.diagnostics and each.diagnostics.warnings
    ]:
        first = troubled[0].warnings[0]
        warn(f"The sampler had trouble in {len(troubled)} of {n_folds} folds. {first}")
    return Folds(assignment, seed, tuple(fits))
