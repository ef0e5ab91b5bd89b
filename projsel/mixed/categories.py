"""A categorical response fitted to data, with a linear predictor for each later category."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from projsel.arrays import Floats
from projsel.families.categorical import Multinomial
from projsel.mixed.layout import Layout
from projsel.mixed.separation import Separation, find_separation
from projsel.solver import PRECISE, System
from projsel.solver.general import Goals, fit_general
from projsel.solver.stacked import Stacked, stack


@dataclass(frozen=True, eq=False)
class CategoryFit:
    """The maximum likelihood fit; with group terms or smooths, the penalised quasi-likelihood's."""

    layout: Layout
    coefficients: Floats  # (categories - 1, the solver's coefficients)
    covariance: Floats  # (categories - 1, components, width, width)
    linpred: Floats  # (rows, categories - 1)
    converged: bool

    @cached_property
    def stacked(self) -> Stacked:
        """The long model, whose ``places`` say where each category's coefficients lie."""
        return stack(self.layout.structure, len(self.coefficients))

    @cached_property
    def working(self) -> tuple[Floats, Floats]:
        """Each row's weight matrix and score."""
        design = self.layout.design
        return design.family.working(design.observations, self.linpred, None)

    @cached_property
    def separation(self) -> Separation:
        return find_separation(self.layout, self.layout.design.observations)

    @cached_property
    def system(self) -> System:
        """The long model's normal equations."""
        return self.stacked.system(self.working[0], self.covariance)


def fit_categories(layout: Layout) -> CategoryFit:
    """Fit a laid-out model to its design's categorical response."""
    family, observed = layout.design.family, layout.design.observations
    assert isinstance(family, Multinomial)
    start = family.start(observed.y) + family.rough_fit(observed)[0]
    none = np.full(1, np.nan)
    goals = Goals(family.indicators(observed.y)[None], none[None], start[None], none, np.ones(1))
    control = PRECISE._replace(fitted_tolerance=1e-8, objective_tolerance=1e-6)
    fits = fit_general(layout.problem, family, goals, control)
    return CategoryFit(
        layout, fits.coefficients[0], fits.covariance[0], fits.linpred[0], bool(fits.converged[0])
    )
