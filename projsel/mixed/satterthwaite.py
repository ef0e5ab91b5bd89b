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
        if np.isinf(self.df).all():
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
    tests = []
    for contrasts in hypotheses:
        test = wald(contrasts, fixed, relative * fits.scale[:, None, None], np.inf)
        if len(contrasts):
            variances, axes = np.linalg.eigh(contrasts @ relative @ contrasts.T)
            rows = axes.swapaxes(1, 2) @ contrasts
            # The gradient of each uncorrelated contrast's log variance.
            gradient = np.ones((*variances.shape, spread.shape[1]))
            moves = np.einsum("mra,mkab,mrb->mrk", rows, slopes.fixed_covariance, rows)
            gradient[:, :, :-1] = moves / variances[:, :, None]
            each = 1 / np.einsum("mrk,mkl,mrl->mr", gradient, spread, gradient)
            test = test._replace(df=_combined(each))
        tests.append(test)
    return tests


def _combined(df: Floats) -> Floats:
    """Match the mean of F to that of the average of the squared t statistics."""
    if df.shape[1] == 1:
        return df[:, 0]
    return 2 + 1 / (1 / np.maximum(df - 2, 1e-12)).mean(axis=1)
