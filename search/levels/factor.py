"""The grouping factor whose levels are left out, and the effects that go with a level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.design import Design, GroupTerm
from projsel.errors import InputError, listing, nearest
from projsel.mixed import Layout
from projsel.mixed.estimates import mixed, unfolded
from projsel.mixed.layout import from_data_scale
from projsel.projection import Projector
from projsel.projection.recovered import recover
from projsel.reference_models import Reference
from projsel.solver.structure import (
    BASELINE_CORRELATION,
    correlation_of_predictors,
)

FEWEST_LEVELS = 5


def factors_of(design: Design) -> dict[str, GroupTerm]:
    """Return one term of each grouping factor, by the factor's label."""
    return {t.grouping.label: t for t in design.terms if isinstance(t, GroupTerm)}


def check_group(design: Design, group: object) -> str:
    """Return the label of the factor that ``group`` names, or say why it cannot be left out."""
    factors = factors_of(design)
    if not isinstance(group, str):
        raise InputError(
            f"group must be the name of one grouping factor, not {type(group).__name__}. "
            f"The model has {listing(factors) or 'none'}."
        )
    spellings = {label.replace("`", "").replace(" ", ""): label for label in factors}
    label = spellings.get(group.replace("`", "").replace(" ", ""))
    if label is None:
        fix = f"Add (1 | {group}) to the reference" if group in design.data.columns else ""
        if factors:
            fix = f"{nearest(group, factors)}{f' Or a{fix[1:]}.' if fix else ''}"
        else:
            fix = f"The model has none. Add (1 | {group}) to the reference."
        raise InputError(f"group={group!r} is not a grouping factor of the model. {fix}")
    present = design.codes(factors[label])[design.observations.prior_weights > 0]
    if (count := len(np.unique(present))) < FEWEST_LEVELS:
        raise InputError(
            f"group={group!r} has {count} levels, and leaving one out needs at least "
            f"{FEWEST_LEVELS}. So few say little about new ones: leave group= out, to select for "
            "the levels that you have."
        )
    return label


def local_factors(design: Design, group: str) -> list[str]:
    """Return the factor and those nested in it: the effects that a new level brings with it."""
    factors = factors_of(design)
    outer = design.codes(factors[group])
    return [
        label
        for label, term in factors.items()
        if len(np.unique(design.codes(term) * (outer.max() + 1) + outer))
        == len(np.unique(design.codes(term)))
    ]


class Effects(NamedTuple):
    """One factor's effects in some draws; with several linear predictors, each one's in turn."""

    names: list[str]
    codes: Ints  # (rows,)
    columns: Floats  # (rows, width)
    values: Floats  # (draws, levels, width)
    covariance: Floats  # (draws, width, width), or (draws, levels, width, width) if levels differ
    predictor_shape: tuple[int, ...] = ()
    predictor_correlation: float = 0.0  # if it is not 0, the predictors share their covariance

    @property
    def n_predictors(self) -> int:
        return int(np.prod(self.predictor_shape))

    @property
    def between_predictors(self) -> Floats:
        return correlation_of_predictors(self.n_predictors, self.predictor_correlation)

    def unmixed(self, unmixing: Floats) -> "Effects":
        """Return the effects on combinations of the linear predictors that are independent."""
        shares = unmixing * (unmixing @ self.between_predictors)
        values, covariance = mixed(unmixing, self.values), mixed(shares, self.covariance)
        return self._replace(values=values, covariance=covariance, predictor_correlation=0.0)

    def contribution(self) -> Floats:
        """Return what they add to the linear predictor, as (draws, rows)."""
        total = np.zeros((len(self.values), len(self.codes)))
        for place, column in enumerate(self.columns.T):
            total += self.values[:, self.codes, place] * column
        return unfolded(total, self.predictor_shape)

    def of_draws(self, draws: Ints | slice) -> "Effects":
        if self.predictor_shape:
            draws = np.arange(len(self.values)).reshape(-1, self.n_predictors)[draws].ravel()
        return self._replace(values=self.values[draws], covariance=self.covariance[draws])

    def of_predictor(self, place: int) -> "Effects":
        own = self._replace(predictor_shape=())
        return own.of_draws(slice(place, None, self.n_predictors))

    @staticmethod
    def joined(
        parts: Sequence["Effects"], mixing: Floats, predictor_shape: tuple[int, ...]
    ) -> "Effects":
        """Mix the effects of independent parts into a submodel's, which share their covariance."""
        count = len(parts)
        values, covariance = (
            np.stack(field, axis=1).reshape(-1, *field[0].shape[1:])
            for field in ([own.values for own in parts], [own.covariance for own in parts])
        )
        values = mixed(mixing, values)
        covariance = mixed(np.full((count, count), 1 / count), covariance)
        return Effects(*parts[0][:3], values, covariance, predictor_shape, BASELINE_CORRELATION)

    def of_rows(self, rows: Ints) -> "Effects":
        return self._replace(codes=self.codes[rows], columns=self.columns[rows])


def local_components(layout: Layout, labels: list[str]) -> dict[str, int]:
    """Return the places among a layout's components of those of these factors that it has."""
    factors = layout.components[: layout.structure.codes.shape[1]]
    return {own.label: c for c, own in enumerate(factors) if own and own.label in labels}


def effects_in(layout: Layout, component: int, values: Floats, covariance: Floats) -> Effects:
    """Put draws on the solver's scale together with their columns."""
    structure, own = layout.structure, layout.components[component]
    assert own is not None
    _, _, width, first = structure.components[component]
    columns = structure.values[:, first : first + width]
    return Effects(own.effects, structure.codes[:, component], columns, values, covariance)


@dataclass(frozen=True, eq=False)
class Separated:
    """A reference's draws as the population's part and the effects that go with a level."""

    codes: Ints  # each row's level
    population: Floats  # (draws, rows), with the effects of any crossed or enclosing factor
    effects: dict[str, Effects]  # on the solver's scale
    held: dict[str, Effects]  # those of the other factors, and smooths; without their columns

    @classmethod
    def of(cls, reference: Reference, projector: Projector, group: str) -> "Separated":
        design, parameters = reference.design, reference.parameters
        layout = projector.layout(design.labels)
        if parameters is None:
            parameters = layout.estimates(*recover(reference, projector).parameters)
        effects, held, population = {}, {}, reference.linpred.copy()
        local = local_components(layout, local_factors(design, group))
        for c, component in enumerate(layout.components):
            if component is None:
                continue
            label, inverse = component.label, from_data_scale(component.to_data_scale)
            if label in parameters.groups:
                values, covariance = (
                    parameters.groups[label].values,
                    parameters.groups[label].covariance,
                )
            else:
                smooth = parameters.smooths[label]
                values, covariance = smooth.values[..., None], smooth.sd[:, None, None] ** 2
            values, covariance = values @ inverse.T, inverse @ covariance @ inverse.T
            shape, correlation = design.family.predictor_shape, parameters.predictor_correlation
            if label in local:
                effects[label] = effects_in(layout, c, values, covariance)._replace(
                    predictor_shape=shape, predictor_correlation=correlation
                )
                population -= effects[label].contribution()
            else:
                no_rows = np.empty(0, np.int64), np.empty((0, len(component.effects)))
                held[label] = Effects(
                    component.effects, *no_rows, values, covariance, shape, correlation
                )
        return cls(effects[group].codes, population, effects, held)
