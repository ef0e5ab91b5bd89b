"""What a design models, in sentences for printed summaries and the report."""

from collections.abc import Iterable

import numpy as np

from projsel.arrays import Floats
from projsel.design.design import Design
from projsel.design.expressions import inside_factors
from projsel.design.variables import Categorical
from projsel.errors import listing


def outcome_name(design: Design) -> str:
    """Name the outcome briefly: ``rating``, not ``ordered(rating, levels=...)``."""
    outcome = inside_factors(design.response.outcome)
    return outcome.value if outcome.kind == "name" else str(outcome)


def _censored_rows(bounds: Floats) -> str:
    lower, upper = bounds.T
    counts = {
        "known exactly": lower == upper,
        "right-censored": np.isposinf(upper),
        "left-censored": np.isneginf(lower),
        "known to an interval": (lower < upper) & np.isfinite(bounds).all(axis=1),
    }
    return ", ".join(f"{rows.sum():,} {kind}" for kind, rows in counts.items() if rows.any())


def outcome_in_words(design: Design) -> str:
    """Name the outcome, with the value that counts as 1, its levels or its censoring."""
    response, family = design.response, design.family
    outcome, levels = outcome_name(design), response.levels
    if (bounds := design.observations.bounds) is not None:
        return f"The outcome is {outcome}; of its rows, {_censored_rows(bounds)}."
    if levels and family.has_thresholds:
        return f"The outcome is {outcome}, in the order {' < '.join(levels)}."
    if levels and family.has_levels:
        return f"The outcome is {outcome}: {listing(levels[1:])}, each against {levels[0]!r}."
    if not family.is_binary:
        coded = f", with {listing(levels)} counted from 0" if levels else ""
        return f"The outcome is {outcome}{coded}."
    if response.trials is not None:
        return f"The outcome is the number of successes, {outcome}, in {response.trials} trials."
    if levels is not None:
        return f"The outcome is {outcome}: {levels[1]!r} counts as 1, and {levels[0]!r} as 0."
    if response.outcome.kind == "name" and design.data[response.outcome.value].dtype.kind != "b":
        return f"The outcome is {outcome}; the model is for the chance that it is 1."
    return f"The outcome is {outcome}: True counts as 1, and False as 0."


def baselines_in_words(design: Design, labels: Iterable[str]) -> dict[str, str]:
    """Say, for each factor in these terms, what its coefficients are compared with."""
    found: dict[str, str] = {}
    for term in design.in_order(labels):
        for factor in (each for each in term.variables if isinstance(each, Categorical)):
            name, first = str(factor.node), factor.levels[0]
            if factor.every_level:
                found.setdefault(name, "none, since every level has its own coefficient")
            elif factor.sums_to_zero:
                found[name] = f"the mean over its levels ({first} has minus the others' sum)"
            else:
                found[name] = first
    return found
