"""K folds, each with the reference that was fitted without it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Design
from projsel.display import Displayed
from projsel.errors import InputError, check_count
from projsel.moved import moved_names
from projsel.reference_models import Reference
from projsel.storage import Saveable

if TYPE_CHECKING:
    import xarray as xr

__getattr__ = moved_names(__name__)

_MOST_SHUFFLED = 2_000_000  # copies; sorting this many takes about a second
_MOST_COPIES = 2**53  # of one row: the last whole number that a float can count to
_ROUND_OFF = 1e-9  # so that a computed weight of 2.9999999999 is three copies


@dataclass(frozen=True, eq=False, repr=False)
class Folds(Displayed, Saveable):
    """A reference refitted without each fold, for ``select(cv="kfold", folds=...)``.

    Attributes
    ----------
    assignment
        Each row's fold, from 0. A row of weight 2 or more can lie in several folds, as
        ``held_out_weights`` shows, and this is then the fold of its first copy.
    seed
        Reproduces the split and the refits.
    """

    assignment: Ints
    seed: int
    _references: tuple[Reference, ...]
    _units: Ints | None = None  # each row's group, where the folds keep groups whole
    _held_weights: Floats | None = None  # (folds, rows), where copies were dealt out one by one

    @property
    def held_out_weights(self) -> Floats:
        """The weight of each row that each fold holds out, as (folds, rows)."""
        if self._held_weights is not None:
            return self._held_weights.copy()
        weights = self._references[0].design.observations.weights
        return whole_rows(self.assignment, len(self._references), weights)

    def _headline(self) -> str:
        return f"Folds: {len(self._references)} refits of {self._references[0].design.formula}"

    def _shown_table(self) -> pd.DataFrame:
        held = self.held_out_weights
        table = pd.DataFrame({"rows": np.count_nonzero(held, axis=1)}).rename_axis("fold")
        is_weighted = self._references[0].design.response.weights is not None
        return table.assign(weight=held.sum(axis=1)) if is_weighted else table

    def _overview(self) -> "xr.Dataset":
        return pd.DataFrame({"fold": self.assignment}).rename_axis("row").to_xarray()


def whole_rows(assignment: Ints, n_folds: int, weights: Floats) -> Floats:
    """Return the held-out weights, as (folds, rows), of folds that divide no row."""
    return (assignment == np.arange(n_folds)[:, None]) * weights


def count_copies(weights: Floats) -> Ints:
    """Return the number of observations that each row stands for.

    They share any fraction of its weight, so a fold holds out no less of a row than LOO does.
    """
    whole = np.clip(np.floor(weights + _ROUND_OFF), 1, _MOST_COPIES)
    return np.where(weights > 0, whole, 0).astype(np.int64)


def _deal_copies(
    copies: Ints, strata: Ints, n_folds: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Return the fold of each row's first copy, and its copies in each fold as (folds, rows).

    The copies are shuffled as separate rows would be. An even share of each row in every fold
    would make the held-out table a miniature of the training one, and reward overfitting.
    """
    n_rows, shuffled = len(copies), copies
    if copies.sum(dtype=float) > _MOST_SHUFFLED:
        shuffled = np.minimum(copies, max(_MOST_SHUFFLED // n_rows, 1))
    rows = np.repeat(np.arange(n_rows), shuffled)
    folds = np.empty(len(rows), dtype=np.int64)
    folds[np.lexsort((rng.random(len(rows)), strata[rows]))] = np.arange(len(rows)) % n_folds
    counts = np.bincount(folds * n_rows + rows, minlength=n_folds * n_rows).reshape(n_folds, -1)
    # Among so many, independent draws fill the folds evenly enough.
    counts += rng.multinomial(copies - shuffled, np.full(n_folds, 1 / n_folds)).T
    assignment = np.arange(n_rows) % n_folds
    assignment[copies > 0] = folds[(np.cumsum(shuffled) - shuffled)[copies > 0]]
    return assignment, counts


def _deal_groups(sizes: Floats, n_folds: int, rng: np.random.Generator) -> Ints:
    """Return each group's fold: the largest group first, each to the emptiest fold."""
    folds, totals, ties = np.empty(len(sizes), np.int64), np.zeros(n_folds), np.zeros(len(sizes))
    ties[sizes > 0] = rng.random(np.count_nonzero(sizes))
    for unit in np.lexsort((ties, -sizes)):
        folds[unit] = np.argmin(totals)
        totals[folds[unit]] += sizes[unit]
    return folds


def assign_folds(
    design: Design,
    n_folds: int,
    group: str | ArrayLike | None,
    stratify: str | ArrayLike | None,
    seed: int,
    *,
    divide_rows: bool = True,
) -> tuple[Ints, Floats | None]:
    """Split the observations evenly: at random, within strata, or keeping each group whole.

    Returns each row's fold and, if rows were divided, the held-out weights as (folds, rows).
    """
    check_count("n_folds", n_folds, 2)
    if group is not None and stratify is not None:
        raise InputError("Folds can be grouped or stratified, not both. Keep one.")
    rng, weights = np.random.default_rng([seed, 2]), design.observations.weights
    copies = count_copies(weights)

    def check_enough(count: int, what: str) -> None:
        if n_folds > count:
            raise InputError(f"n_folds={n_folds} is more than the {count} {what}. Lower it.")

    if group is not None:
        units = design.levels_of("group", group)
        sizes = as_floats(np.bincount(units, copies))
        check_enough(int(np.count_nonzero(sizes)), "groups")
        return _deal_groups(sizes, n_folds, rng)[units], None
    copies = copies if divide_rows else np.minimum(copies, 1)
    check_enough(int(copies.sum(dtype=float)), "rows")
    strata = np.zeros_like(copies) if stratify is None else design.levels_of("stratify", stratify)
    assignment, counts = _deal_copies(copies, strata, n_folds, rng)
    if copies.max() == 1:
        return assignment, None
    return assignment, np.where(counts == copies, weights, counts * (weights / copies.clip(1)))
