"""Decide exactly which coefficients have no finite estimate, and which rows are the cause.

Some responses are fitted better the further their linear predictor goes: a success upwards, a zero
count downwards, a right-censored time upwards. Write each such wish as a row of A, and every other
row's as one of E. The estimate is infinite just when some β has Aβ ≥ 0, Aβ ≠ 0 and Eβ = 0 (Albert
and Anderson, 1984). A linear programme finds one, be it by a single row (Konis, 2007).

Far along such a β the rows with Aβ > 0 say nothing more, so they are dropped and the programme is
run again, until the rows A₀ that are left overlap. The limit of the likelihood is flat on the null
space of A₀ and E, and a contrast has a finite estimate just when it is orthogonal to that space.
This also finds a level with only zeros under a hurdle, whose rows are in neither A nor E.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import linprog

from projsel.arrays import Bools, Floats, Ints
from projsel.families import Observations
from projsel.mixed.layout import Layout, lay_out

_FIRST_ROWS = 1_000
_REAL = 1e-6  # of a standardised column; less is the programme's tolerance
_RANK_TOLERANCE = 1e-10  # of the largest singular value; the columns are orthonormal


@dataclass(frozen=True, eq=False)
class Separation:
    """The directions of a layout's fixed coefficients in which the likelihood never falls."""

    layout: Layout
    directions: Floats  # orthonormal columns; each runs predictor by predictor
    rows: Bools  # those that move along them, and say nothing in the limit

    def __bool__(self) -> bool:
        return bool(self.directions.size)

    @property
    def is_complete(self) -> bool:
        """Whether no row is left to estimate anything from."""
        return bool(self) and bool(self.rows[self.layout.problem.weights > 0].all())

    def affects(self, contrasts: Floats) -> Bools:
        """Say which contrasts of the solver's fixed coefficients, one a row, have no estimate."""
        if not self:
            return np.zeros(len(contrasts), dtype=bool)
        by_predictor = self.directions.T.reshape(-1, self.layout.structure.n_fixed)
        along = np.linalg.norm(contrasts @ by_predictor.T, axis=1)
        return along > _REAL * np.linalg.norm(contrasts, axis=1)

    @property
    def columns(self) -> list[str]:
        """The coefficients with no finite estimate; the intercept only if it is alone."""
        layout = self.layout
        places = np.flatnonzero(self.affects(layout.fixed_to_data_scale))
        if len(places) > 1:
            places = places[places >= layout.design.intercept]
        return [layout.fixed_names[place] for place in places]

    @cached_property
    def limit(self) -> Layout:
        """The model whose likelihood is the limit: the separated rows have no weight.

        An optimiser that follows the directions instead may stop short of the limit, or overflow.
        A row that only rules out some categories stays, and with it some of the directions.
        """
        if not self.rows.any():
            return self.layout
        design = self.layout.design
        design = design.with_weights(design.observations.weights * ~self.rows)
        labels = [term.label for term in self.layout.terms]
        return lay_out(design, labels)

    def projected(self, covariance: Floats) -> Floats:
        """Take the directions out of a covariance; that of finite contrasts stays as it is."""
        if not self:
            return covariance
        projector = np.eye(len(covariance)) - self.directions @ self.directions.T
        return projector @ covariance @ projector


def _null_space(rows: Floats) -> Floats:
    if not rows.size:
        return np.eye(rows.shape[1])
    return null_space(np.linalg.qr(rows, mode="r"), rcond=_RANK_TOLERANCE)


def _rising(wishes: Floats) -> Bools:
    """Say which rows gain along one direction in which none loses."""
    best = linprog(-wishes.mean(axis=0), -wishes, np.zeros(len(wishes)), bounds=(-1, 1))
    return wishes @ best.x > _REAL if best.success else np.zeros(len(wishes), dtype=bool)


def _overlapping(wishes: Floats) -> Bools:
    """Say which rows gain along no direction in which none loses."""
    left = np.ones(len(wishes), dtype=bool)
    if not wishes.size:
        return left
    # Rows of full rank that overlap already rule every direction out.
    few = wishes[:: max(len(wishes) // max(_FIRST_ROWS, 20 * wishes.shape[1]), 1)]
    spans = len(few) < len(wishes) and np.linalg.matrix_rank(few) == wishes.shape[1]
    if spans and not _rising(few).any():
        return left
    while left.any() and (rising := _rising(wishes[left])).any():
        left[left] = ~rising
    return left


def _source_rows(layout: Layout, observed: Observations) -> list[Ints]:
    """Return the row of the data behind each row of A and of E, by passing its number through."""
    numbers = np.arange(1.0, len(observed.y) + 1)[:, None]
    parts = layout.design.family.unbounded(observed, numbers)
    return [np.abs(part).max(axis=1).astype(np.int64) - 1 for part in parts]


def find_separation(layout: Layout, observed: Observations) -> Separation:
    """Find all the directions in which the likelihood of these responses never falls."""
    counted, family = observed.prior_weights > 0, layout.design.family
    columns, observed = layout.fixed_columns[counted], observed.take(counted)
    size, rows = columns.shape[1] * family.n_predictors, np.zeros(len(counted), dtype=bool)
    wishes, held = family.unbounded(observed, columns)
    overlapping = _overlapping(wishes @ _null_space(held))
    flat = _null_space(np.vstack([wishes[overlapping], held]))
    if not flat[:size].size:
        return Separation(layout, np.empty((size, 0)), rows)

    of_wishes, of_held = _source_rows(layout, observed)
    moves = np.abs(columns @ flat[:size].T.reshape(-1, columns.shape[1]).T).max(axis=1) > _REAL
    moves[of_wishes[overlapping]] = moves[of_held] = False
    rows[counted] = moves
    directions = flat[:size]
    if np.abs(flat[size:]).max(initial=0.0) > _REAL:  # the intercept is the thresholds' mean
        directions = np.column_stack([directions, np.eye(size)[0]])
    return Separation(layout, orth(directions, rcond=_REAL), rows)
