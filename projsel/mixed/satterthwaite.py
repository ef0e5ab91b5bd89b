"""Wald tests of fixed effects, with Satterthwaite's degrees of freedom in a linear mixed model."""

from typing import NamedTuple

import numpy as np
from scipy import special

from projsel.arrays import Floats
from projsel.design import FixedTerm
from projsel.mixed.layout import Layout
from projsel.mixed.sensitivity import LinearFits, covariance_from_root, invert_curvature


class WaldTests(NamedTuple):
    """One hypothesis, tested for each response."""

    statistic: Floats  # F
    n_contrasts: int
    df: Floats  # of the denominator; infinite for a χ² test

    @property
    def p_value(self) -> Floats:
        if not self.n_contrasts:
            return np.ones(len(self.statistic))
        if self.df[0] == np.inf:
            return special.chdtrc(self.n_contrasts, self.n_contrasts * self.statistic)
        return special.fdtrc(self.n_contrasts, self.df, self.statistic)


def term_contrasts(layout: Layout, label: str) -> Floats:
    """Return the rows that take the solver's fixed coefficients to a term's unaliased ones."""
    first = int(layout.design.intercept)
    for term in layout.terms:
        width = len(term.names()) if isinstance(term, FixedTerm) else 0
        if term.label == label:
            rows = layout.fixed_to_data_scale[first : first + width]
            return rows[rows.any(axis=1)]
        first += width
    raise KeyError(label)


def wald(contrasts: Floats, fixed: Floats, covariance: Floats, df: float) -> WaldTests:
    """Test that the contrasts are zero, with given degrees of freedom."""
    estimates = (fixed @ contrasts.T)[:, :, None]
    solved = np.linalg.solve(contrasts @ covariance @ contrasts.T, estimates)
    statistic = np.maximum((estimates * solved).sum(axis=(1, 2)), 0) / max(len(contrasts), 1)
    return WaldTests(statistic, len(contrasts), np.full(len(fixed), df))


def satterthwaite(fits: LinearFits, hypotheses: list[Floats]) -> list[WaldTests]:
    """Test each set of contrasts. Several contrasts are combined as by Fai and Cornelius."""
    optimum, slopes = fits.at_optimum, fits.slopes
    fixed = optimum.coefficients[:, fits.structure.n_coefficients - fits.structure.n_fixed :]
    relative, spread = covariance_from_root(optimum.fixed_root), invert_curvature(slopes.hessian)
    if not hypotheses:
        return []
    # Each hypothesis is turned into uncorrelated contrasts, and all are then tested at once.
    rows = np.concatenate([_uncorrelated(each, relative) for each in hypotheses], axis=1)
    variances = (rows @ relative * rows).sum(axis=2)
    squares = (rows @ fixed[:, :, None])[:, :, 0] ** 2 / variances / fits.scale[:, None]
    gradient = np.ones((len(rows), spread.shape[1], rows.shape[1]))  # of each log variance
    moves = (rows[:, None] @ slopes.fixed_covariance * rows[:, None]).sum(axis=3)
    gradient[:, :-1] = moves / variances[:, None]
    df = 1 / (spread @ gradient * gradient).sum(axis=1)
    tests, first = [], 0
    for size in map(len, hypotheses):
        own, first = slice(first, first + size), first + size
        statistic = squares[:, own].sum(axis=1) / max(size, 1)
        tests.append(WaldTests(statistic, size, _combined(df[:, own])))
    return tests


def _uncorrelated(contrasts: Floats, covariance: Floats) -> Floats:
    if len(contrasts) < 2:
        return contrasts[None].repeat(len(covariance), axis=0)
    return np.linalg.eigh(contrasts @ covariance @ contrasts.T)[1].swapaxes(1, 2) @ contrasts


def _combined(df: Floats) -> Floats:
    """Match the mean of F to that of the average of the squared t statistics."""
    if df.shape[1] < 2:
        return df.sum(axis=1)
    return 2 + 1 / (1 / np.maximum(df - 2, 1e-12)).mean(axis=1)
