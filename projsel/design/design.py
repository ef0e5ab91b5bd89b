"""A model's terms, bound to the data that they were learnt from."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design.algebra import expand
from projsel.design.censored import with_open_ends
from projsel.design.dialects import translate
from projsel.design.expressions import SMOOTHS, inside_factors
from projsel.design.frames import as_frame, complete_rows, level_codes, select_columns
from projsel.design.response import Response
from projsel.design.smooths import smooth_label
from projsel.design.syntax import Node, parse, quote
from projsel.design.terms import FixedTerm, GroupTerm, SmoothTerm, Term
from projsel.design.variables import Categorical
from projsel.errors import InputError, nearest
from projsel.families import Family, Observations
from projsel.storage.records import Record

_NEW_WEIGHTS = "(new weights)"  # a column apart, since the old weights may also be a term


@dataclass(frozen=True, eq=False)
class Design(Record):
    """Terms, a response and a family, with the rows and columns of the data that they use."""

    formula: str
    family: Family
    response: Response
    intercept: bool
    terms: tuple[Term, ...]
    data: pd.DataFrame
    source: str | None = None  # the name of the data's file, where known
    n_dropped: int | None = None  # rows left out for missing values; older files do not say

    def __post_init__(self) -> None:
        own = self.response
        family = self.family.for_response(own.levels or (), bool(own.censoring), bool(own.trials))
        object.__setattr__(self, "family", family)

    @cached_property
    def by_label(self) -> dict[str, Term]:
        return {term.label: term for term in self.terms}

    @property
    def labels(self) -> list[str]:
        return list(self.by_label)

    def copy_of_data(self) -> pd.DataFrame:
        """Return data from which the formula builds this design again.

        Older files do not record that a categorical is ordered, so an ordinal one is marked here.
        """
        data, outcome = self.data.copy(), inside_factors(self.response.outcome)
        if self.family.has_thresholds and outcome.kind == "name":
            values = data[outcome.value]
            is_factor = isinstance(values.dtype, pd.CategoricalDtype)
            if is_factor and tuple(level_codes(values)[1]) == self.response.levels:
                data[outcome.value] = values.cat.as_ordered()
        return data

    @cached_property
    def observations(self) -> Observations:
        return self.response.observations(self.data, self.family)

    @cached_property
    def _matrices(self) -> dict[str, Floats]:
        return {}

    @cached_property
    def _codes(self) -> dict[str, Ints]:
        return {}

    @cached_property
    def _places(self) -> dict[str, int]:
        return {label: place for place, label in enumerate(self.by_label)}

    def check_loaded(self) -> None:
        """Evaluate every expression, which refuses any function that is not projsel's own."""
        self.response.observations(self.data, self.family)
        for term in self.terms:
            self.matrix(term)

    def matrix(self, term: Term, frame: pd.DataFrame | None = None) -> Floats:
        """Return a term's columns for the given rows, by default the data's own."""
        if frame is not None:
            return term.matrix(frame)
        if term.label not in self._matrices:
            self._matrices[term.label] = term.matrix(self.data)
        return self._matrices[term.label]

    def fixed_matrix(self, terms: Iterable[Term], frame: pd.DataFrame | None = None) -> Floats:
        """Return the intercept's column, then those of the fixed ones among these terms."""
        ones = np.ones((len(self.data if frame is None else frame), int(self.intercept)))
        return np.hstack(
            [ones, *(self.matrix(t, frame) for t in terms if isinstance(t, FixedTerm))]
        )

    def codes(self, term: GroupTerm, frame: pd.DataFrame | None = None) -> Ints:
        """Return each row's level of a term's grouping factor."""
        if frame is not None:
            return term.grouping.codes(frame)
        if term.grouping.label not in self._codes:
            self._codes[term.grouping.label] = term.grouping.codes(self.data)
        return self._codes[term.grouping.label]

    def levels_of(self, option: str, values: Any) -> Ints:
        """Return each row's level, of a column that an option names or of the values given."""
        if isinstance(values, str):
            if values not in self.data.columns:
                raise InputError(
                    f"{option}={values!r} is not a column that the model uses. "
                    f"{nearest(values, self.data.columns)} Or give one value for each row."
                )
            values = self.data[values]
        if np.shape(values) != (len(self.data),) or pd.isna(values).any():
            raise InputError(f"{option} needs a value for each of the {len(self.data)} rows.")
        return level_codes(pd.Series(np.asarray(values)))[0]

    def subset(self, rows: Any) -> "Design":
        """Return the design for some rows: encodings stay, and group levels with no row go."""
        terms: list[Term] = []
        for term in self.terms:
            if isinstance(term, GroupTerm):
                keys = tuple(term.grouping.keys[code] for code in np.unique(self.codes(term)[rows]))
                term = replace(term, grouping=replace(term.grouping, keys=keys))
            terms.append(term)
        return replace(self, terms=tuple(terms), data=self.data.iloc[rows])

    def with_weights(self, weights: Floats) -> "Design":
        """Return the design with other weights on its rows; encodings stay."""
        if np.array_equal(weights, self.observations.weights):
            return self
        response = replace(self.response, weights=Node("name", _NEW_WEIGHTS))
        return replace(self, response=response, data=self.data.assign(**{_NEW_WEIGHTS: weights}))

    def in_order(self, labels: Iterable[str]) -> list[Term]:
        """Return the terms with these exact labels, in the design's order."""
        return [self.by_label[label] for label in sorted(set(labels), key=self._places.__getitem__)]

    def resolve(self, terms: str | Iterable[str]) -> list[str]:
        """Return the labels of terms as a user wrote them, however spaced or ordered.

        Text that is no single label, such as ``"x + (x + z | g)"``, is expanded as a formula.
        """
        found: list[str] = []
        for text in [terms] if isinstance(terms, str) or not np.iterable(terms) else terms:
            if not isinstance(text, str):
                raise InputError(
                    f"Name terms by their labels, as in ['x', '(1 | g)']; got {text!r}."
                )
            if text in self.by_label or quote(text) in self.by_label:
                found.append(text if text in self.by_label else quote(text))
            else:
                found += self._expand(text)
        return list(dict.fromkeys(found))

    def _expand(self, text: str) -> list[str]:
        tree = parse(text)
        as_formula = tree.is_operator("~", "+")
        tree = translate(tree.children[1] if tree.is_operator("~") else tree, self.data)
        tree = Node("parentheses", "", (tree,)) if tree.is_operator("|", "||") else tree
        expansion = expand(tree, [])
        if expansion.intercept is False and self.intercept:
            raise InputError(f"{text!r} has no intercept, but every submodel keeps the model's.")
        wanted: list[tuple[frozenset[Node], frozenset[Node]]] = []
        labels = []
        for product in expansion.in_order():
            is_smooth = len(product) == 1 and product[0].is_call(*SMOOTHS)
            if is_smooth and smooth_label(product[0]) in self.by_label:
                smooth = self.by_label[smooth_label(product[0])]
                labels += [*(smooth.needs if as_formula else ()), smooth.label]
            else:
                wanted.append((frozenset(product), frozenset()))
        for bar in expansion.bars:
            written = as_formula or bool(re.search(r"(^|[(+])\s*1\s*[+|]", text))
            whole = bar.intercept and (written or len(bar.effects) != 1)
            effects = [(), *bar.effects] if whole else bar.effects
            wanted += [(frozenset(effect), frozenset(bar.grouping)) for effect in effects]
        known = {_identity(t): t.label for t in self.terms if not isinstance(t, SmoothTerm)}
        if any(key not in known for key in wanted):
            raise InputError(f"The model has no term {text!r}. {nearest(text, self.by_label)}")
        return [known[key] for key in wanted] + labels

    def with_needs(self, labels: Iterable[str]) -> list[str]:
        """Return the labels, each preceded by the terms that it needs."""
        found: dict[str, None] = {}
        for label in labels:
            found |= dict.fromkeys([*self.with_needs(self.by_label[label].needs), label])
        return list(found)

    def miscoded(self, labels: Collection[str]) -> list[str]:
        """Say, in a sentence each, which terms are coded against a term that is left out."""
        found = []
        for term in self.in_order(labels):
            own, grouping = _identity(term)
            factors = [
                v for v in term.variables if isinstance(v, Categorical) and not v.every_level
            ]
            margins = {(own - {factor.node}, grouping) for factor in factors}
            stands_in = isinstance(term, FixedTerm) and len(own) == 1 and factors
            found += [
                f"The contrasts of {term.label!r} leave its first level to {need!r}, which is out."
                for need in term.needs
                if need not in labels and (stands_in or _identity(self.by_label[need]) in margins)
            ]
        return found

    def formula_of(self, labels: Iterable[str]) -> str:
        """Write the formula of a submodel."""
        terms = self.in_order(labels)
        parts = [term.label for term in terms if isinstance(term, FixedTerm)]
        parts += [term.call for term in terms if isinstance(term, SmoothTerm)]
        bars: dict[tuple[str, int], list[str]] = {}
        for term in terms:
            if isinstance(term, GroupTerm):
                effect = ":".join(str(variable.node) for variable in term.variables)
                bars.setdefault((term.grouping.label, term.block), []).append(effect)
        for (grouping, block), effects in bars.items():
            slopes = [effect for effect in effects if effect]
            shown = (slopes or ["1"]) if "" in effects else ["0", *slopes]
            parts.append(
                f"({' + '.join(shown)} {'||' if block < 0 and slopes else '|'} {grouping})"
            )
        parts += [f"offset({offset})" for offset in self.response.offsets]
        return f"{self.response.label} ~ {' + '.join(['0'] * (not self.intercept) + parts) or '1'}"

    def new_frame(self, newdata: Any, nodes: Sequence[Node | None]) -> pd.DataFrame:
        """Return the columns of new data that the expressions use, checked."""
        names = dict.fromkeys(name for node in nodes if node for name in node.columns())
        frame = select_columns(as_frame(newdata), list(names), "new data")
        return complete_rows(frame, "error", "or leave those rows out")

    def new_observations(
        self, newdata: Any, nodes: Sequence[Node]
    ) -> tuple[pd.DataFrame, Observations]:
        """Return new data with their responses. Without the weights' column, rows count once."""
        frame, response = as_frame(newdata), self.response
        if response.weights and not set(response.weights.columns()) <= set(frame.columns):
            response = replace(response, weights=None)
        frame = with_open_ends(response.outcome, response.censoring, frame)
        frame = self.new_frame(frame, [*response.nodes(), *nodes])
        return frame, response.observations(frame, self.family)


def _identity(term: Term) -> tuple[frozenset[Node], frozenset[Node]]:
    grouping = term.grouping.nodes if isinstance(term, GroupTerm) else ()
    return frozenset(variable.node for variable in term.variables), frozenset(grouping)
