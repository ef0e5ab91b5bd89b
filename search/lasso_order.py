"""The L1 search: the order in which terms enter the lasso path of the reference's mean.

The path minimises ½ deviance + λ Σ|b| over standardised columns, with the reference's mean as the
response, for a falling λ (Piironen, Paasiniemi and Vehtari 2020). Outside the exponential families
the deviance is the squared distance from the reference's linear predictor. A factor enters by
Helmert contrasts, so that the path does not depend on its baseline.
"""

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Design
from projsel.design.contrasts import helmert_columns
from projsel.errors import InputError
from projsel.families import Family, get_family
from projsel.mixed.layout import standardise
from projsel.projection import Targets
from projsel.search.settings import SearchSettings
from projsel.solver.lasso import fit_lasso

_N_PENALTIES = 150
_SMALLEST_PENALTY = 1e-5  # as a share of the one at which the first term enters
_TOLERANCE = 1e-6  # of what a penalty's steps gain together


def _response(family: Family, targets: Targets, shares: Floats) -> tuple[Family, Floats, float]:
    """Return the family whose deviance is penalised, with its response and its shape."""
    if family.predictor_shape:
        raise InputError(
            f'method="l1" ranks terms for one linear predictor, and a {family.name} response has '
            'several. Use method="forward".'
        )
    family = family.for_projection
    if family.is_linear or not family.is_exponential:
        return get_family("gaussian"), as_floats(shares @ targets.linpred), np.nan
    return family, as_floats(shares @ targets.mean), float(shares @ targets.dispersion)


def lasso_columns(design: Design, settings: SearchSettings) -> tuple[Floats, Ints]:
    """Return the candidates' columns and the intercept's, as rows, and each one's candidate."""
    blocks = [helmert_columns(design.by_label[label], design.data) for label in settings.candidates]
    raw = np.hstack([np.ones((len(design.data), 1)), *blocks])
    standard, _ = standardise(raw, design.observations.prior_weights, design.intercept)
    columns = np.vstack([standard[:, 1:].T, raw[:, 0] * design.intercept])
    return as_floats(columns), np.repeat(np.arange(len(blocks)), [b.shape[1] for b in blocks])


def lasso_order(
    design: Design,
    settings: SearchSettings,
    candidates: tuple[Floats, Ints],
    targets: Targets,
    shares: Floats,
) -> list[str]:
    """Rank the candidates. A term enters with its first column, after the terms that it needs."""
    family, mean, shape = _response(design.family, targets, shares)
    prior = as_floats(design.observations.prior_weights)
    offset = as_floats(design.observations.offset)
    columns, owners = candidates
    penalised = ~np.isin(settings.candidates, settings.opening)[owners]
    factors = np.append(penalised, False).astype(float)

    coefficients = np.zeros(len(columns))
    coefficients[-1] = np.average(family.linpred(mean) - offset, weights=prior)

    def fit(penalty: float) -> Floats:
        """Move the coefficients to the optimum, and return each column's score."""
        tolerance = 1.0 if family.is_linear else _TOLERANCE  # least squares takes one step
        score = fit_lasso(
            columns, family.kernel_address(), shape, mean, prior, offset, penalty * factors,
            tolerance, coefficients,
        )  # fmt: skip
        return np.abs(columns[:-1] @ score)

    order = list(settings.opening)
    scores = fit(1e300)
    for penalty in scores.max() * np.geomspace(1, _SMALLEST_PENALTY, _N_PENALTIES)[1:]:
        earlier, scores = scores, fit(penalty)
        # Of columns that enter between two penalties, the one that was nearer entered first.
        entered = [c for c in np.argsort(-earlier, kind="stable") if coefficients[c] != 0]
        order = design.with_needs([*order, *(settings.candidates[owners[c]] for c in entered)])
        if len(order) >= settings.max_terms:
            return order
    rest = (settings.candidates[owners[c]] for c in np.argsort(-scores, kind="stable"))
    return design.with_needs([*order, *rest])
