"""A model's parameters on the data's own scale, and the predictions that they make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design import Design, FixedTerm, GroupTerm, SmoothTerm, Term
from projsel.design.syntax import Node
from projsel.solver.structure import mixing_of_predictors
from projsel.storage.records import Record


def folded(linpred: Floats) -> Floats:
    """Return (draws, rows, predictors) as (draws * predictors, rows), and leave one predictor."""
    return linpred if linpred.ndim == 2 else linpred.swapaxes(1, 2).reshape(-1, linpred.shape[1])


def unfolded(values: Floats, predictor_shape: tuple[int, ...]) -> Floats:
    """Undo ``folded``."""
    return np.moveaxis(values.reshape(-1, *predictor_shape, values.shape[1]), -1, 1)


def mixed(mixing: Floats, values: Floats) -> Floats:
    """Combine the linear predictors of each draw, which lie in turn along the first axis."""
    by_draw = values.reshape(len(values) // len(mixing), len(mixing), -1)
    return values if len(mixing) == 1 else (mixing @ by_draw).reshape(values.shape)


@dataclass(frozen=True, eq=False)
class GroupEstimates(Record):
    """One grouping factor's effects."""

    effects: list[str]
    levels: list[str]
    values: Floats  # (draws, levels, effects)
    covariance: Floats  # (draws, effects, effects)

    def with_new_levels(
        self, n_levels: int, rng: np.random.Generator | None, mixing: Floats
    ) -> Floats:
        """Extend the effects to unseen levels: drawn from their distribution, or 0 without rng."""
        n_draws, n_known, width = self.values.shape
        new = np.zeros((n_draws, max(n_levels - n_known, 0), width))
        if rng is not None and new.size:
            sd = np.sqrt(np.einsum("saa->sa", self.covariance))
            safe = np.where(sd > 0, sd, 1.0)
            values, vectors = np.linalg.eigh(self.covariance / safe[:, :, None] / safe[:, None])
            root = sd[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]
            new = mixed(mixing, rng.standard_normal(out=new)) @ root.transpose(0, 2, 1)
        return np.concatenate([self.values, new], axis=1) if new.size else self.values


@dataclass(frozen=True, eq=False)
class SmoothEstimates(Record):
    """One part of a smooth."""

    values: Floats  # (draws, basis functions)
    sd: Floats  # (draws,)


@dataclass(frozen=True, eq=False)
class Estimates(Record):
    """Draws of a submodel's coefficients and variances; a frequentist fit has one draw."""

    terms: tuple[str, ...]
    fixed_names: list[str]
    fixed: Floats  # (draws, fixed names)
    groups: dict[str, GroupEstimates]  # by grouping factor
    smooths: dict[str, SmoothEstimates]  # by part name
    n_predictors: int = 1  # each draw is that many rows of each array
    predictor_correlation: float = 0.0  # of a level's effects on any two linear predictors

    @property
    def mixing(self) -> Floats:
        """Takes independent effects on the linear predictors to ones with their correlation."""
        return mixing_of_predictors(self.n_predictors, self.predictor_correlation)

    @staticmethod
    def joined(parts: Sequence["Estimates"]) -> "Estimates":
        """Return the draws of several estimates of one model, in a row."""
        return parts[0]._rebuilt(lambda get: np.concatenate([get(part) for part in parts]))

    def take(self, draws: Ints | slice) -> "Estimates":
        """Return some of the draws."""
        if self.n_predictors > 1:
            draws = np.arange(len(self.fixed)).reshape(-1, self.n_predictors)[draws].ravel()
        return self._rebuilt(lambda get: get(self)[draws])

    def without_groups(self, labels: Sequence[str] | None = None) -> "Estimates":
        """Set the effects of these grouping factors to zero; by default those of all."""
        labels = list(self.groups) if labels is None else labels
        endings = tuple(f" | {label})" for label in labels)
        terms = tuple(t for t in self.terms if not (t.startswith("(") and t.endswith(endings)))
        groups = {label: own for label, own in self.groups.items() if label not in labels}
        return replace(self, terms=terms, groups=groups)

    def _rebuilt(self, make: Callable[[Callable[["Estimates"], Floats]], Floats]) -> "Estimates":
        def group(name: str) -> GroupEstimates:
            values = make(lambda each: each.groups[name].values)
            covariance = make(lambda each: each.groups[name].covariance)
            return replace(self.groups[name], values=values, covariance=covariance)

        def smooth(name: str) -> SmoothEstimates:
            values = make(lambda each: each.smooths[name].values)
            return SmoothEstimates(values, make(lambda each: each.smooths[name].sd))

        return replace(
            self,
            fixed=make(lambda each: each.fixed),
            groups={name: group(name) for name in self.groups},
            smooths={name: smooth(name) for name in self.smooths},
        )

    def nodes(self, design: Design) -> list[Node]:
        """Return the expressions that a prediction evaluates."""
        own = [node for label in self.terms for node in design.by_label[label].nodes()]
        return [*own, *design.response.offsets]

    def contribution(
        self, design: Design, term: FixedTerm | SmoothTerm, frame: pd.DataFrame | None = None
    ) -> Floats:
        """Return what one population term adds to the linear predictor, as (draws, rows)."""
        return self.coefficients(term) @ design.matrix(term, frame).T

    def coefficients(self, term: Term) -> Floats:
        """Return the coefficients of a population term, as (draws, columns)."""
        if isinstance(term, SmoothTerm):
            return np.hstack([self.smooths[name].values for name in term.part_names])
        # Searched from the end, since a column may itself be called Intercept.
        places = {name: place for place, name in enumerate(self.fixed_names)}
        return self.fixed[:, [places[name] for name in term.names()]]

    def linpred(
        self,
        design: Design,
        frame: pd.DataFrame | None = None,
        rng: np.random.Generator | None = None,
    ) -> Floats:
        """Return the linear predictor as (draws, rows), offset included.

        A categorical response has a last axis for its linear predictors.

        An unseen group level gets one effect for each draw from ``rng``, or 0 without it.
        """
        offset = design.observations.offset if frame is None else design.response.offset_of(frame)
        terms = design.in_order(self.terms)
        population = [term for term in terms if not isinstance(term, GroupTerm)]
        n_intercepts = int(design.intercept)
        coefficients = [self.fixed[:, :n_intercepts], *map(self.coefficients, population)]
        columns = [design.matrix(term, frame) for term in population]
        total = (
            np.hstack(coefficients) @ np.hstack([np.ones((len(offset), n_intercepts)), *columns]).T
        )
        total += offset
        for label, group in self.groups.items():
            own = [t for t in terms if isinstance(t, GroupTerm) and t.grouping.label == label]
            codes = design.codes(own[0], frame)
            values = group.with_new_levels(int(codes.max()) + 1, rng, self.mixing)
            for term in own:
                for name, column in zip(term.names(), design.matrix(term, frame).T, strict=True):
                    total += values[:, codes, group.effects.index(name)] * column
        return unfolded(total, design.family.predictor_shape)
