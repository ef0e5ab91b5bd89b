"""Which prior a reference has, and where it overrules the data, in sentences."""

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import stats

from projsel.arrays import Floats
from projsel.design import Design, FixedTerm
from projsel.errors import InputError, listing
from projsel.mixed import Layout, lay_out
from projsel.mixed.categories import fit_categories
from projsel.mixed.fitted import fit_layout
from projsel.mixed.layout import from_data_scale
from projsel.mixed.separation import find_separation
from projsel.reference_models.columns import prior_columns
from projsel.reference_models.record import Reference
from projsel.runtime.threads import single_threaded_blas

# A term is clear at this level, and at 5% over all terms, since noise terms are rightly shrunk.
_CLEAR = 0.01
_CLEAR_AMONG_ALL = 0.05
_LEAST_KEPT = 0.5  # of its maximum likelihood estimate
_ROWS_FOR_A_COEFFICIENT = 2  # with fewer, standard errors say little
_MOST_FLOPS = 2e7  # rows times dense columns squared: the fit then takes about a second at most


class _Estimate(NamedTuple):
    """Population coefficients by maximum likelihood, on the data's scale."""

    coefficients: Floats  # (coefficients, linear predictors)
    covariance: Floats  # of them all, in that order
    residual_df: float


def prior_in_words(reference: Reference) -> list[str]:
    """Say which prior a fitted reference has for its coefficients, and why."""
    if reference.source != "fit_reference":
        return []
    prior = reference.prior
    is_shrunk = prior.is_in_horseshoe(reference.design)
    if not is_shrunk:
        return []
    name = "a normal prior" if prior.coefficients == "normal" else "the horseshoe prior"
    because = f", because {prior.reason}" if prior.reason else ""
    sentence = f"The reference's coefficients have {name}{because}."
    if prior.coefficients == "horseshoe" and not all(is_shrunk.values()):
        outside = [label for label, shrunk in is_shrunk.items() if not shrunk]
        sentence += f" Those of {listing(outside)} have a normal prior instead."
    return [sentence]


def forced_but_shrunk(reference: Reference, forced: Iterable[str]) -> list[str]:
    """Name the terms that a selection keeps whatever the data say, but the horseshoe doubts."""
    if reference.source != "fit_reference":
        return []
    is_shrunk = reference.prior.is_in_horseshoe(reference.design)
    if not (labels := [label for label in forced if is_shrunk.get(label)]):
        return []
    return [
        f"The selection forces {listing(labels)}, which the reference's horseshoe prior still "
        "shrinks towards zero. To estimate a forced term without that, fit the reference again "
        f"with forced={labels!r}."
    ]


def _is_cheap(design: Design, layout: Layout) -> bool:
    structure, n_predictors = layout.structure, design.family.n_predictors
    n_lead = np.prod(structure.components[0, 1:3])
    n_dense = n_predictors * (structure.n_coefficients - n_lead + structure.components[0, 2])
    # A Gaussian fit takes one pass over the rows, where others take a hundred or more.
    passes = 0.01 if design.family.is_linear else 1.0
    return bool((passes * len(design.data) + n_dense) * n_dense**2 <= _MOST_FLOPS)


def _maximum_likelihood(design: Design) -> _Estimate | None:
    """Fit all the terms, if that is possible and cheap."""
    layout, family = lay_out(design), design.family
    n_observations = layout.problem.weights.sum()
    n_coefficients = family.n_predictors * len(layout.fixed_names)
    if n_observations < _ROWS_FOR_A_COEFFICIENT * n_coefficients or not _is_cheap(design, layout):
        return None
    if find_separation(layout, design.observations):
        return None
    if family.predictor_shape:
        fit, back = fit_categories(layout), layout.fixed_to_data_scale
        long_back = np.kron(back, np.eye(family.n_predictors))
        coefficients = back @ fit.coefficients[:, -layout.structure.n_fixed :].T
        covariance, converged = (
            long_back @ fit.system.fixed_covariance() @ long_back.T,
            fit.converged,
        )
    else:
        fitted = fit_layout(layout, design.observations.y, "REML" if family.is_linear else "ML")
        coefficients, covariance = fitted.estimates.fixed.T, fitted.coef_covariance
        converged = fitted.converged
    if not converged or not np.isfinite(covariance).all():
        return None
    # An aliased column's part of the effect lies with other terms, so none of them can be judged.
    is_open = layout.inestimable(np.eye(len(coefficients)))
    coefficients = np.where(is_open[:, None], np.nan, coefficients)
    return _Estimate(coefficients, covariance, n_observations - n_coefficients)


def _heavily_shrunk(reference: Reference) -> dict[str, float]:
    """Return the share that the posterior keeps of each clear term that lost over half its size."""
    design, parameters = reference.design, reference.parameters
    terms = [term for term in design.terms if isinstance(term, FixedTerm)]
    if parameters is None or not terms:
        return {}
    try:
        with single_threaded_blas, np.errstate(all="ignore"):
            fit = _maximum_likelihood(design)
    except (InputError, np.linalg.LinAlgError):
        return {}
    if fit is None:
        return {}
    # On the prior's columns, a main effect does not depend on the baseline of its interactions.
    recode, n_predictors = from_data_scale(prior_columns(design)[1]), parameters.n_predictors
    posterior = parameters.fixed.reshape(reference.n_draws, n_predictors, -1).mean(axis=0).T
    is_open, level = np.isnan(fit.coefficients[:, 0]), min(_CLEAR, _CLEAR_AMONG_ALL / len(terms))
    shares, first = {}, int(design.intercept)
    for term in terms:
        rows, first = slice(first, first + len(term.names())), first + len(term.names())
        if is_open[rows].any():
            continue
        loadings = np.kron(recode[rows], np.eye(n_predictors))
        estimate = loadings @ np.nan_to_num(fit.coefficients).ravel()
        weighted = np.linalg.lstsq(loadings @ fit.covariance @ loadings.T, estimate)[0]
        wald = estimate @ weighted
        if stats.f.sf(wald / len(estimate), len(estimate), fit.residual_df) < level:
            shares[term.label] = float(loadings @ posterior.ravel() @ weighted / wald)
    return {label: share for label, share in shares.items() if share < _LEAST_KEPT}


_SHRUNK: WeakKeyDictionary[Reference, dict[str, float]] = WeakKeyDictionary()


def shrinkage_notes(reference: Reference) -> list[str]:
    """Name the terms that are clear by maximum likelihood, but that the prior has halved."""
    if reference.source != "fit_reference":
        return []
    if reference not in _SHRUNK:
        _SHRUNK[reference] = _heavily_shrunk(reference)
    if not (shares := _SHRUNK[reference]):
        return []
    kept = ", ".join(f"{max(share, 0.0):.0%} for {label!r}" for label, share in shares.items())
    remedy = "a wider prior, through Prior's scale or term_scales"
    if any(map(reference.prior.is_in_horseshoe(reference.design).get, shares)):
        remedy = f'prior="normal", or with forced={list(shares)!r}'
    return [
        "The prior has shrunk an effect that is clear by maximum likelihood to less than half of "
        f"that estimate: {kept}. If you expect such an effect, fit the reference again with "
        f"{remedy}."
    ]
