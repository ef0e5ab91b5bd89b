"""What ``prior="auto"`` takes: the normal prior for a small design, and else the horseshoe.

A sparse prior halves the clear effects of a designed experiment, and a wide normal one overfits
many doubtful terms. ``benchmarks/priors.py`` is the simulation that set the limits here.
"""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from projsel.design import Design, FixedTerm
from projsel.design.variables import Categorical, Variable
from projsel.reference_models.prior import ChosenPrior, Prior

_MOST_TERMS = 10
_ROWS_FOR_A_COEFFICIENT = 10  # pure noise then costs the normal prior about 0.05 of ELPD a row
_FEW_COEFFICIENTS = 3  # so few that there is little for sparsity to save
_MOST_FACTORS = 4  # of a factorial design; fully crossed, they make 15 terms
_ROWS_FOR_A_FACTORIAL_COEFFICIENT = 2  # two replicates of each cell
_MOST_SETTINGS = 5  # of a number that an experimenter sets, such as a dose


def _rarest_outcome(design: Design) -> float | None:
    """Return how often the rarest outcome of a binary or categorical response occurs."""
    family, y, weights = design.family, design.observations.y, design.observations.prior_weights
    if family.is_binary:
        return float(min(weights @ y, weights @ (1 - y)))
    if family.predictor_shape:
        return float(np.bincount(y.astype(int), weights, len(family.levels)).min())
    return None


def _is_set_by_design(variable: Variable, design: Design) -> bool:
    if isinstance(variable, Categorical):
        return True
    return len(np.unique(variable.matrix(design.data)[:, 0])) <= _MOST_SETTINGS


def _counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def _automatic(design: Design, doubtful: list[str]) -> tuple[str, str]:
    """Return the prior for the terms that the horseshoe would shrink, and the reason for it."""
    if not doubtful:
        return "normal", "no term is left for the horseshoe to shrink"
    terms = [term for term in design.terms if isinstance(term, FixedTerm)]
    n_coefficients = sum(len(term.names()) for term in terms) * design.family.n_predictors
    n_terms = _counted(len(doubtful), "population term")
    coefficients = _counted(n_coefficients, "coefficient")
    if n_coefficients <= _FEW_COEFFICIENTS:
        return "normal", f"the design is small: its population terms have only {coefficients}"

    n_rows, rarest = float(design.observations.prior_weights.sum()), _rarest_outcome(design)
    size = f"{_counted(n_rows, 'observation')} for {coefficients}"
    variables = {v.node: v for term in design.in_order(doubtful) for v in term.variables}
    if (
        len(variables) <= _MOST_FACTORS
        and n_rows >= _ROWS_FOR_A_FACTORIAL_COEFFICIENT * n_coefficients
        and all(_is_set_by_design(variable, design) for variable in variables.values())
    ):
        return "normal", f"the design is a small factorial one, with {size}"
    if len(doubtful) > _MOST_TERMS:
        return "horseshoe", f"there are {n_terms} to choose among, more than {_MOST_TERMS}"
    if n_rows < _ROWS_FOR_A_COEFFICIENT * n_coefficients:
        return "horseshoe", f"the data are few: {size}"
    # A rare outcome tells about as much as it would beside equally many others.
    if rarest is not None and 2 * rarest < _ROWS_FOR_A_COEFFICIENT * n_coefficients:
        cases = _counted(rarest, "case")
        return "horseshoe", f"the data are few: {cases} of the rarest outcome for {coefficients}"
    return "normal", f"the design is small: {n_terms}, and {size}"


def choose_prior(prior: Prior, design: Design, forced: str | Iterable[str] = ()) -> ChosenPrior:
    """Settle a prior for a design. A forced term takes its lower-order terms with it."""
    options: dict[str, Any] = {each.name: getattr(prior, each.name) for each in fields(Prior)}
    options["term_scales"] = dict(prior.term_scales)
    options["forced"] = tuple(design.with_needs(design.resolve(forced)))
    if prior.coefficients == "auto":
        shrunk = replace(ChosenPrior(**options), coefficients="horseshoe").is_in_horseshoe(design)
        doubtful = [label for label, is_shrunk in shrunk.items() if is_shrunk]
        options["coefficients"], options["reason"] = _automatic(design, doubtful)
    return ChosenPrior(**options)
