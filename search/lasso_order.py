"""The L1 search: the order in which terms enter the lasso path of the reference's mean."""

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.design import Design
from projsel.projection import Targets
from projsel.search.screening import FixedColumns
from projsel.search.settings import SearchSettings
from projsel.solver import working_values
from projsel.solver.lasso import descend

_N_PENALTIES = 150
_SMALLEST_PENALTY = 1e-5  # as a share of the one at which the first term enters
_MOST_REWEIGHTINGS = 25
_LARGEST_STEP = 2.0  # of the linear predictor, which keeps Newton's method from overshooting


def lasso_order(
    design: Design,
    settings: SearchSettings,
    fixed: FixedColumns,
    targets: Targets,
    shares: Floats,
) -> list[str]:
    """Rank the candidates. A term enters with its first column, after the terms that it needs."""
    family, observations = design.family, design.observations
    prior, mean = observations.prior_weights, shares @ targets.mean
    shape = float(shares @ targets.dispersion)
    columns, widths = fixed.of(settings.candidates)
    owners = np.repeat(np.arange(len(widths)), widths)
    penalised = ~np.isin(settings.candidates, settings.opening)[owners]
    columns = as_floats(np.vstack([columns, np.full((1, len(mean)), float(design.intercept))]))
    factors = np.append(penalised, False).astype(float)

    coefficients = np.zeros(len(columns))
    coefficients[-1] = np.average(family.linpred(mean) - observations.offset, weights=prior)

    def fit(penalty: float) -> Floats:
        """Move the coefficients to the optimum, and return each column's score."""
        for _ in range(_MOST_REWEIGHTINGS):
            linpred, before = observations.offset + coefficients @ columns, coefficients.copy()
            _, weight, score = working_values(family, mean, linpred, prior, shape)
            descend(columns, weight, score, penalty * factors, coefficients)
            step = np.abs((coefficients - before) @ columns).max()
            if family.is_linear or step < 1e-4:
                break
            coefficients[:] = before + (coefficients - before) * min(_LARGEST_STEP / step, 1.0)
        return np.abs(columns[:-1] @ score)

    order, scores = list(settings.opening), fit(1e300)
    for penalty in scores.max() * np.geomspace(1, _SMALLEST_PENALTY, _N_PENALTIES)[1:]:
        earlier, scores = scores, fit(penalty)
        # Of columns that enter between two penalties, the one that was nearer entered first.
        entered = [c for c in np.argsort(-earlier, kind="stable") if coefficients[c] != 0]
        order = design.with_needs([*order, *(settings.candidates[owners[c]] for c in entered)])
        if len(order) >= settings.max_terms:
            return order
    rest = (settings.candidates[owners[c]] for c in np.argsort(-scores, kind="stable"))
    return design.with_needs([*order, *rest])
