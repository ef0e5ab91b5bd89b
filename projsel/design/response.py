"""The response, with its trials, weights, offset and censoring."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.design.censored import Censoring, from_cens, from_surv, with_open_ends
from projsel.design.expressions import Moments, evaluate, inside_factors, numeric
from projsel.design.frames import has_order, is_numeric, level_codes, level_name, stray_words
from projsel.design.rows import require_rows
from projsel.design.syntax import Node
from projsel.errors import InputError, listing
from projsel.families import Family, Observations
from projsel.families.base import is_count, known_families
from projsel.families.latent import Latent
from projsel.storage.records import Record

_YES = {"yes", "y", "true", "t", "success", "1"}
_NO = {"no", "n", "false", "f", "failure", "0"}
_MOST_LEVELS = {True: 100, False: 30}  # by whether they are ordered


@dataclass(frozen=True, eq=False)
class Response(Record):
    """How to read the observations from a table."""

    label: str
    outcome: Node
    trials: Node | None
    weights: Node | None
    offsets: tuple[Node, ...]
    levels: tuple[str, ...] | None  # for a response in words; level i counts as i
    moments: Moments
    censoring: Censoring | None = None
    columns: tuple[str, ...] = ()  # that a latent family reads

    def nodes(self) -> list[Node]:
        """Return the expressions that ``observations`` evaluates."""
        own = [self.outcome, self.trials, self.weights, *self.offsets]
        own += self.censoring.nodes() if self.censoring else []
        return [*filter(None, own), *(Node("name", name) for name in self.columns)]

    def offset_of(self, frame: pd.DataFrame) -> Floats:
        """Return the offsets, added up."""
        return sum((numeric(n, frame, self.moments) for n in self.offsets), np.zeros(len(frame)))

    def trials_of(self, frame: pd.DataFrame) -> Floats:
        """Return the numbers of trials."""
        if self.trials is None:
            return np.ones(len(frame))
        trials = numeric(self.trials, frame, self.moments)
        require_rows(
            is_count(trials), frame, trials, f"The trials {str(self.trials)!r} must be counts"
        )
        return np.round(trials)

    def observations(self, frame: pd.DataFrame, family: Family) -> Observations:
        """Read and check every row's numbers."""
        trials, weights = self.trials_of(frame), np.ones(len(frame))
        if self.weights is not None:
            weights = numeric(self.weights, frame, self.moments)
            require_rows(
                weights >= 0, frame, weights, f"The weights {self.weights} must be 0 or more"
            )
        bounds = None
        if self.censoring is not None:
            outcome, bounds = _within_support(
                self.censoring.bounds(self.outcome, frame, self.moments), family
            )
        elif self.levels is None:
            outcome = numeric(self.outcome, frame, self.moments)
        else:
            codes, names = level_codes(evaluate(self.outcome, frame, self.moments))
            outcome = pd.Index(self.levels).get_indexer(pd.Index(names))[codes].astype(float)
            rule = f"The response {self.label!r} must be one of {listing(self.levels)}"
            require_rows(outcome >= 0, frame, np.array(names)[codes], rule)
        y = outcome / np.maximum(trials, 1)
        name = self.label if bounds is None else str(self.outcome)
        rule = f"For the {family.name} family, the response {name!r} must be {family.support}"
        fix = family.remedy
        if family.is_binary and self.trials is None:
            fix += (
                ' For counts out of trials, use family="binomial" and cbind(successes, failures).'
            )
        allowed = family.allows(y, np.maximum(trials, 1)) & ((trials > 0) | (outcome == 0))
        require_rows(allowed, frame, outcome, rule, fix)
        for end in () if bounds is None else bounds.T:
            require_rows(np.isinf(end) | family.allows(end, trials), frame, end, rule, fix)
        columns = {name: frame[name].to_numpy() for name in self.columns}
        return Observations(y, trials, weights, self.offset_of(frame), bounds, columns)


def _within_support(bounds: Floats, family: Family) -> tuple[Floats, Floats]:
    """Open an interval's end that is the support's own; return a value inside each, and them."""
    lower, upper = bounds.T
    closed = np.isfinite(bounds).all(axis=1) & (lower < upper)
    for end, edge, beyond in ((lower, 0.0, -np.inf), (upper, 1.0, np.inf)):
        if not family.allows(np.array(edge), np.ones(())):
            end[closed & (end == edge)] = beyond
    finite = np.isfinite(bounds)
    return np.where(finite, bounds, 0.0).sum(axis=1) / np.maximum(finite.sum(axis=1), 1), bounds


class LeftSide(NamedTuple):
    """The parts of a formula's left side."""

    outcome: Node
    trials: Node | None = None
    weights: Node | None = None
    censoring: Censoring | None = None


def split_left_side(left: Node) -> LeftSide:
    """Take ``cbind(s, f)``, ``p(s, n)``, ``Surv(t, d)``, ``y | ...`` and the like apart."""
    if left.is_call("Surv"):
        time, censoring = from_surv(left)
        return LeftSide(time, censoring=censoring)
    if left.is_call("censored") and len(left.arguments) == len(left.children) in (2, 3):  # Bambi's
        outcome, *upper, status = left.arguments
        return LeftSide(outcome, censoring=Censoring("cens", status, upper[0] if upper else None))
    if left.is_call("cbind") and len(left.arguments) == 2:
        successes, failures = left.arguments
        if failures.is_operator("+") and failures.children[1:] == (
            Node("sign", "-", (successes,)),
        ):
            return LeftSide(successes, failures.children[0])  # new data then need no successes
        both = tuple(Node("parentheses", "", (a,)) if a.children else a for a in left.arguments)
        return LeftSide(left.arguments[0], Node("operator", "+", both))
    if left.is_call("p", "prop", "proportion") and len(left.arguments) == 2:
        return LeftSide(left.arguments[0], left.arguments[1])
    if not left.is_operator("|"):
        return LeftSide(left)
    outcome, additions = left.children
    found = split_left_side(outcome) if outcome.is_call("Surv", "censored") else LeftSide(outcome)
    for addition in additions.children if additions.is_operator("+") else [additions]:
        if addition.is_call("cens") and found.censoring is None:
            found = found._replace(censoring=from_cens(addition))
        elif addition.is_call("trials") and len(addition.children) == 1:
            found = found._replace(trials=addition.children[0])
        elif addition.is_call("weights") and len(addition.children) == 1:
            found = found._replace(weights=addition.children[0])
        else:
            raise InputError(
                f"{addition} is not supported; only trials(), weights() and one cens() are."
            )
    return found


def further_roles(
    left: Node, frame: pd.DataFrame, family: Family
) -> tuple[list[Node], pd.DataFrame]:
    """Return the columns that the family reads, and the data with open intervals filled in."""
    parts = split_left_side(left)
    columns = [Node("name", name) for name in family.columns]
    return columns, with_open_ends(parts.outcome, parts.censoring, frame)


def _categories(outcome: Node, frame: pd.DataFrame, family: Family) -> tuple[str, ...]:
    """Return the levels of an ordinal or categorical response."""
    values, name = evaluate(outcome, frame, {}), str(outcome)
    names = level_codes(values)[1]
    if len(names) > (most := _MOST_LEVELS[family.has_thresholds]):
        raise InputError(
            f"The response {name!r} has {len(names):,} distinct values, and the {family.name} "
            f"family takes at most {most}. Merge categories, or choose a continuous family."
        )
    if family.has_thresholds and not has_order(values):
        # The levels go unnamed, since any list of them would read as a proposed order.
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)
        kind = "an unordered categorical" if is_factor else "plain text, which has no order"
        raise InputError(
            f"The response {name!r} is {kind}. List all its levels from lowest to highest, as in "
            f"ordered({inside_factors(outcome)}, levels=c(...)), or make the column a "
            "pd.Categorical(..., categories=[...], ordered=True). "
            'Without an order, use family="categorical".'
        )
    if isinstance(values.dtype, pd.CategoricalDtype) and (
        empty := [level for level in map(level_name, values.cat.categories) if level not in names]
    ):
        raise InputError(
            f"The response {name!r} has no rows in the category {listing(empty)}. Merge it with "
            "another, or remove it from the levels, as by .cat.remove_unused_categories()."
        )
    if len(names) < 2:
        raise InputError(
            f"The response {name!r} is {names[0]!r} in every row; it needs two levels."
        )
    return tuple(names)


def _check_censoring(response: Response, frame: pd.DataFrame, family: Family) -> None:
    if response.censoring is None:
        return
    if not family.is_continuous:
        continuous = sorted(name for name, kind in known_families().items() if kind.is_continuous)
        raise InputError(
            f"Censoring, as in {response.label}, needs a continuous family, not {family.name!r}. "
            f"Choose from {listing(continuous)}; a Latent family reads a status through columns=."
        )
    observed = response.observations(frame, family)
    assert observed.bounds is not None
    counted = observed.bounds[observed.weights > 0]
    if len(counted) and np.isinf(counted).all(axis=0).any():
        raise InputError(
            f"Every row of {response.label} is censored on the same side, so the data cannot place "
            f"the response. Check the coding of {listing(map(str, response.censoring.nodes()))}: "
            "Surv() takes 1 or True for an event, and cens() takes 0 or 'none'."
        )


def _levels(outcome: Node, frame: pd.DataFrame, family: Family) -> tuple[str, ...] | None:
    if family.has_levels:
        return _categories(outcome, frame, family)
    values = evaluate(outcome, frame, {})
    if is_numeric(values) or values.dtype.kind == "b" or stray_words(values):
        return None
    names = level_codes(values)[1]
    if isinstance(family, Latent):
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)  # unused levels keep their codes
        return tuple(map(level_name, values.cat.categories) if is_factor else names)
    if not family.is_binary:
        return None
    words = [name.strip().lower() for name in names]
    if len(names) > 2 or (len(names) == 1 and words[0] not in _YES | _NO):
        raise InputError(
            f"The response {str(outcome)!r} must have two levels, but has {listing(names)}. "
            f'To model one of them, write I({outcome} == "{names[-1]}"); for all, use the '
            "cumulative or categorical family."
        )
    if len(names) == 1:
        return ("no", names[0]) if words[0] in _YES else (names[0], "yes")
    # A lone T or F may be "treated" or "female", so a letter counts only with its opposite.
    yes_first, no_second = words[0] in _YES, words[1] in _NO
    spelt_out = (yes_first and len(words[0]) > 1) or (no_second and len(words[1]) > 1)
    return (names[1], names[0]) if spelt_out or (yes_first and no_second) else (names[0], names[1])


def learn_response(
    left: Node,
    frame: pd.DataFrame,
    family: Family,
    *,
    trials: Node | None,
    weights: Node | None,
    offsets: list[Node],
) -> Response:
    """Freeze how the left side of a formula is read."""
    if not left.columns():
        raise InputError(f"The response {left} names no column. Put one before the '~'.")
    outcome, own_trials, own_weights, censoring = split_left_side(left)
    is_pair = left.is_operator("+") and len(left.children) == 2 and left.children[1].kind != "sign"
    if (
        is_pair and family.is_binary and family.has_trials and trials is None
    ):  # statsmodels' successes + failures
        outcome, own_trials = left.children[0], left
    for name, given, own in (("trials", trials, own_trials), ("weights", weights, own_weights)):
        if given is not None and own is not None:
            raise InputError(f"The {name} are given twice, in {left} and as {name}=. Keep one.")
    trials, weights = trials or own_trials, weights or own_weights
    if trials is not None and not (family.has_trials or isinstance(family, Latent)):
        raise InputError(f'Trials need family="binomial", not {family.name!r}, in {left}.')
    levels = _levels(outcome, frame, family)
    if (
        family.is_binary
        and family.has_trials
        and levels is None
        and (size := trials or weights) is not None
    ):
        shares = numeric(outcome, frame, {})
        if (shares <= 1).all() and not is_count(shares).all():  # R's proportions with weights
            outcome = Node("operator", "*", (outcome, size))
            trials, weights = size, weights if trials else None
    if offsets and family.has_levels and not family.has_thresholds:
        raise InputError(f"The {family.name} family takes no offset. Remove offset({offsets[0]}).")
    censoring = censoring and censoring.learnt_from(frame)
    response = Response(
        str(left), outcome, trials, weights, tuple(offsets), levels, {}, censoring, family.columns
    )
    _check_censoring(response, frame, family)
    return response
