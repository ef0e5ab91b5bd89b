"""Fit the selected model to the data, and find each target's statistic and line."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtri

from projsel.arrays import Floats
from projsel.design.terms import INTERCEPT, GroupTerm
from projsel.errors import InputError, listing
from projsel.inference.after_search.categories import conditional_chi, marginal_chi
from projsel.inference.selective.lines import Line, WorkingModel
from projsel.inference.selective.result import SmoothPoints
from projsel.inference.selective.targets import (
    TEST_MORE,
    Target,
    Wanted,
    default_targets,
    inestimable_note,
    own_terms,
    read_points,
    read_targets,
)
from projsel.inference.selective.variances import Sigma, working_models
from projsel.inference.selective.views import line_of
from projsel.mixed import Fitted, Layout, fit_layout, lay_out
from projsel.mixed.categories import fit_categories
from projsel.mixed.satterthwaite import term_contrasts
from projsel.mixed.separation import Separation, find_separation
from projsel.projection import thin_draws
from projsel.reference_models import Reference

_N_DRAWS = 200
_NO_MAXIMUM = (
    "The selected model's likelihood has no clear maximum, so its estimates and tests are "
    "unreliable."
)
_SEPARATED = (
    "There is no finite estimate or test for {}, because of separation: the selected model "
    "predicts some responses perfectly, as in a level with no events. That is no evidence against "
    "an effect. Merge levels, or quote the reference's posterior, which its prior keeps finite."
)
_WHOLE_TERMS = (
    "For a categorical response infer tests whole terms, over all categories. Name terms in "
    'targets=, as in ["x", "z + s(z)"], and leave at= out.'
)


@dataclass(frozen=True, eq=False)
class SelectedTests:
    """The tests before any conditioning. Lines are on the scale of the linear predictor."""

    lines: dict[str, Line | None]
    model: WorkingModel | None = None  # if there is one linear predictor, and something to test
    widening: float = 1.0  # the lines' standard errors over the naive ones
    n_further: int = 0  # targets beyond each term's own
    cautions: list[str] = field(default_factory=list)
    inestimable: list[str] = field(default_factory=list)  # by collinearity or separation
    curves: dict[str, SmoothPoints] = field(default_factory=dict)

    @property
    def testable(self) -> dict[str, Line]:
        return {name: line for name, line in self.lines.items() if line is not None}


def _variance_ratio(fit: Fitted, dispersions: Floats) -> float:
    """Return the mean variance of an estimate at these dispersions, over that at the fit's own."""
    family, linpred = fit.design.family, fit.optimum.linpred
    if family.is_scaled:
        return float(family.variance_factor(dispersions).mean() / fit.optimum.scale)
    weights, some = fit.design.observations.prior_weights, thin_draws(len(dispersions), _N_DRAWS)
    own, *theirs = (
        weights @ np.broadcast_to(family.information(linpred, dispersion), linpred.shape)
        for dispersion in (fit.maximum.dispersion, *dispersions[some])
    )
    return float(np.mean(own / np.array(theirs)))


def _allowance(df: int, spare: float) -> float:
    """Return the factor on an estimated variance that makes a 5% χ test the F test."""
    return float(df * fdtri(df, max(spare, 1.0), 0.95) / chdtri(df, 0.05))


def _working_model(
    fit: Fitted, reference: Reference, sigma: Sigma | None
) -> tuple[WorkingModel, float]:
    """Return the selected model, with variances that the selection has not made too small.

    The number is the ratio of its standard errors to those of the naive analysis.
    """
    if sigma is not None:
        return working_models(fit, sigma, None, None, None)[0]["marginal"], 1.0
    model, family = WorkingModel.of(fit), reference.design.family
    if family.has_thresholds or reference.dispersion is None:
        return model, 1.0
    # Terms that were chosen for fitting noise lower the model's estimate, but not the reference's.
    estimated = _allowance(1, fit.layout.problem.count - fit.edf)  # a t interval, not a normal one
    factor = max(_variance_ratio(fit, reference.dispersion), 1.0) * estimated
    naive = estimated if family.is_linear else 1.0  # as lm gives t intervals, and survreg normal
    return model.widened(factor), float(np.sqrt(factor / naive))


def _with_expected_weights(model: WorkingModel, fit: Fitted) -> WorkingModel:
    """Return the working model with the same scores, but weights that the responses do not set.

    A χ statistic divides each level's squared score by its weight. A few rows' observed curvature
    can be near 0 when their score is large, as at an early event, and that inflates the ratio.
    The total weight is kept, since what censoring takes from each row is not known.
    """
    family, linpred = fit.design.family, fit.optimum.linpred
    if family.is_exponential and not family.censored:
        return model
    observed = fit.design.observations
    expected = observed.prior_weights * family.information(linpred, fit.maximum.dispersion)
    expected *= model.precisions.sum() / expected.sum()
    fitted = linpred - observed.offset
    scores = model.precisions * (model.response - fitted)
    response = fitted + scores / np.where(expected > 0, expected, np.inf)
    return replace(model, response=response, precisions=expected)


def _as_f_test(line: Line | None, fit: Fitted) -> Line | None:
    """Allow for the estimated residual variance, which matters when levels have few rows."""
    if line is None or line.law.df is None:
        return line
    count = fit.layout.problem.count
    spare = count - max(fit.edf, line.law.df + fit.layout.structure.n_fixed)
    root = np.sqrt(_allowance(line.law.df, spare) / _allowance(1, count - fit.edf))
    return Line(replace(line.law, observed=line.law.observed / root), line.direction * root)


def _term_names(targets: Wanted) -> list[str]:
    if isinstance(targets, str):
        return [targets]
    if isinstance(targets, Mapping) or not isinstance(targets, Iterable):
        raise InputError(_WHOLE_TERMS)
    return [name for each in targets for name in _term_names(each)]


def _whole_terms(
    layout: Layout, targets: Wanted | None, at: Mapping[str, Any] | None
) -> list[Target]:
    labels = [term.label for term in layout.terms]
    names = labels if targets is None else _term_names(targets)
    if at is not None or any(name in layout.fixed_names and name not in labels for name in names):
        raise InputError(_WHOLE_TERMS)
    return [Target(name, terms=own_terms(layout, name)) for name in names]


def _default_names(layout: Layout) -> list[str]:
    if layout.design.family.predictor_shape:
        return [term.label for term in layout.terms]
    return default_targets(layout)[layout.design.intercept :]


def _read(
    layout: Layout, targets: Wanted | None, at: Mapping[str, Any] | None
) -> tuple[list[Target], dict[str, SmoothPoints]]:
    """Return the targets in a layout's coefficients, and those that make curves."""
    family = layout.design.family
    if family.predictor_shape:
        return _whole_terms(layout, targets, at), {}
    points, curves = read_points(layout, {} if at is None else at)
    if targets is None:
        targets = _default_names(layout) if at is None else ()
    wanted = [*read_targets(layout, targets), *points]
    if family.has_thresholds and any(each.name == INTERCEPT for each in wanted):
        raise InputError("An ordinal model has thresholds in place of an intercept. Leave it out.")
    return wanted, curves


def _is_separated(target: Target, separation: Separation) -> bool:
    """Say whether a target involves a coefficient with no finite estimate."""
    if not (separation and target.estimable):
        return False
    layout = separation.layout
    if target.contrast is None:
        contrasts = np.vstack([term_contrasts(layout, label) for label in target.terms])
    else:
        contrasts = target.contrast[None, -layout.structure.n_fixed :]
    return separation.is_complete or bool(separation.affects(contrasts).any())


def _tests_of_categories(layout: Layout, wanted: list[Target]) -> SelectedTests:
    fit = fit_categories(layout)
    lines = {
        each.name: (marginal_chi if each.is_fixed(layout) else conditional_chi)(fit, each.terms)
        for each in wanted
    }
    return SelectedTests(lines, cautions=[] if fit.converged else [_NO_MAXIMUM])


def _tests_of_one_predictor(
    layout: Layout, wanted: list[Target], reference: Reference, sigma: Sigma | None
) -> SelectedTests:
    family = layout.design.family
    fit = fit_layout(layout, layout.design.observations.y, "REML" if family.is_linear else "ML")
    model, widening = _working_model(fit, reference, sigma)
    for_levels = _with_expected_weights(model, fit)
    grouped = {term.label for term in layout.terms if isinstance(term, GroupTerm)}
    is_estimated = sigma is None and family.is_continuous and family.n_free > 0
    lines = {}
    for each in wanted:
        if each.contrast is None and grouped & set(each.terms):
            line = line_of(for_levels, each, marginal=False)
            lines[each.name] = _as_f_test(line, fit) if is_estimated else line
        else:
            lines[each.name] = line_of(model, each, marginal=each.is_fixed(layout))
    return SelectedTests(lines, model, widening, cautions=[] if fit.converged else [_NO_MAXIMUM])


def _tests_in_the_limit(
    separation: Separation, wanted: list[Target], reference: Reference, sigma: Sigma | None
) -> SelectedTests:
    """Test targets of the model without its separated rows, which is mostly the model itself."""
    layout = separation.limit
    if layout.design.family.predictor_shape:
        tests = _tests_of_categories(layout, wanted)
    else:
        tests = _tests_of_one_predictor(layout, wanted, reference, sigma)
    for each in wanted:
        if (line := tests.lines[each.name]) and each.terms and not each.is_fixed(layout):
            line.direction[separation.rows] = 0.0  # unpenalised columns would extrapolate to them
    return tests


def selected_tests(
    reference: Reference,
    selected: Sequence[str],
    targets: Wanted | None,
    at: Mapping[str, Any] | None = None,
    sigma: Sigma | None = None,
) -> SelectedTests:
    """Test fixed effects in the marginal view, and all else in the conditional one."""
    layout = lay_out(reference.design, selected)
    if layout.structure.n_fixed >= layout.problem.count:
        raise InputError(
            "The selected model has as many coefficients as rows. Give a smaller size."
        )
    if isinstance(targets, Iterator):  # it is read twice
        targets = list(targets)
    wanted, curves = _read(layout, targets, at)
    separation = find_separation(layout, layout.design.observations)
    separated = [each.name for each in wanted if _is_separated(each, separation)]
    inestimable = [each.name for each in wanted if not each.estimable]
    tests, untested = SelectedTests({}), [*inestimable, *separated]
    if len(untested) < len(wanted):
        # The limit has other columns, so contrasts are read again. What can be tested is settled.
        again = _read(separation.limit, targets, at)[0]
        finite = [each._replace(estimable=True) for each in again if each.name not in untested]
        tests = _tests_in_the_limit(separation, finite, reference, sigma)

    cautions = [*tests.cautions, *([_SEPARATED.format(listing(separated))] if separated else [])]
    if inestimable:
        cautions.append(inestimable_note(inestimable, TEST_MORE))
    lines = {each.name: tests.lines.get(each.name) for each in wanted}
    return replace(
        tests,
        lines=lines,
        n_further=len(lines.keys() - _default_names(layout)),
        cautions=cautions,
        inestimable=untested,
        curves=curves,
    )
