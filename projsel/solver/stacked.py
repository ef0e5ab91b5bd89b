"""Weighted linear mixed models with several responses a row, as one long model.

Each of m linear predictors has the design C, with coefficients of its own, and row i has an m × m
weight Wᵢ. The long model's cross-products are then the blocks C' diag(Wₖₗ) C, and
``linear.fit_linear`` needs nothing else. With m = 1 it is the model itself.

The predictors are log odds against a baseline category. Every category's effects, the baseline's
too, are independent with one covariance. So the predictors share a covariance Σ and are correlated,
and the fit is the same whichever category is the baseline.
"""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints, as_floats
from projsel.runtime.jit import allocator, kernel
from projsel.solver.factor import factorise, solve
from projsel.solver.linear import ResponseSums, fit_linear, objective
from projsel.solver.products import cross_products, times, transpose_times
from projsel.solver.structure import (
    BASELINE_CORRELATION,
    LEVELS,
    START,
    VALUES,
    WIDTH,
    Control,
    Products,
    Structure,
    correlation_of_predictors,
)
from projsel.solver.system import System


class Stacked(NamedTuple):
    """The long model. Within a level, its coefficients run predictor by predictor."""

    structure: Structure  # of one predictor
    components: Ints
    places: Ints  # (predictors, coefficients): where each lies among the long model's

    def unstacked(self, covariance: Floats) -> Floats:
        """Return (..., predictors, components, width, width) from the long model's covariances."""
        n_predictors, widths = len(self.places), self.structure.components[:, WIDTH]
        found = np.zeros((*covariance.shape[:-3], n_predictors, len(widths), *[widths.max()] * 2))
        for k, (c, width) in ((k, own) for k in range(n_predictors) for own in enumerate(widths)):
            own = slice(k * width, (k + 1) * width)
            found[..., k, c, :width, :width] = covariance[..., c, own, own]
        return found

    def long(self, covariance: Floats, correlation: float = BASELINE_CORRELATION) -> Floats:
        """Undo ``unstacked`` for one model; only uncorrelated predictors differ in covariance."""
        n_predictors, widest = len(self.places), self.components[:, WIDTH].max()
        between = correlation_of_predictors(n_predictors, correlation)
        long = np.zeros((len(self.components), widest, widest))
        for c, width in enumerate(self.structure.components[:, WIDTH]):
            blocks = np.einsum("kj,kab->kajb", between, covariance[:, c, :width, :width])
            size = n_predictors * width
            long[c, :size, :size] = blocks.reshape(size, size)
        return long

    def along(self, direction: Floats) -> Structure:
        """Return the long model's design for one combination of each row's linear predictors."""
        structure, n_rows = self.structure, len(self.structure.dense)
        factors = structure.components[: structure.codes.shape[1]]
        values = [np.kron(direction, structure.values[:, at : at + w]) for _, _, w, at in factors]
        return structure._replace(
            dense=as_floats(np.kron(structure.dense, direction)),
            values=as_floats(np.hstack([np.empty((n_rows, 0)), *values])),
            components=self.components,
            n_fixed=len(direction) * structure.n_fixed,
            n_coefficients=self.places.size,
        )

    def system(
        self, weight: Floats, covariance: Floats, correlation: float = BASELINE_CORRELATION
    ) -> System:
        """Factorise the long model at the weights (rows, m, m), and unstacked covariances."""
        n_predictors, structure = len(self.places), self.structure
        sizes = structure._replace(
            components=self.components,
            n_fixed=n_predictors * structure.n_fixed,
            n_coefficients=self.places.size,
        )
        products = _long_products(self, as_floats(np.moveaxis(weight, 0, -1)))
        return System(sizes, np.empty(0), self.long(covariance, correlation), products)


def stack(structure: Structure, n_predictors: int) -> Stacked:
    """Lay out the long model."""
    predictors = np.arange(n_predictors)[:, None]
    places = np.arange(structure.n_coefficients) * n_predictors + predictors
    for start, levels, width, _ in structure.components:
        level, effect = np.divmod(np.arange(levels * width), max(width, 1))
        first = (start + level * width) * n_predictors
        places[:, start : start + levels * width] = first + predictors * width + effect
    components = structure.components.copy()
    components[:, [START, WIDTH, VALUES]] *= n_predictors
    return Stacked(structure, components, places)


@allocator
def _long_products(model: Stacked, weight: Floats) -> Products:
    """``weight`` is (m, m, rows), with no positive entry off its diagonal."""
    structure, places, n_predictors = model.structure, model.places, model.places.shape[0]
    if n_predictors == 1:
        return cross_products(structure, weight[0, 0])
    levels, width = structure.components[0, LEVELS], structure.components[0, WIDTH]
    long_lead = levels * width * n_predictors
    lead = np.empty((levels, width * n_predictors, width * n_predictors))
    upper = np.empty((places.size, places.size - long_lead))
    _fill_long_products(model, weight, lead, upper)
    return Products(lead, upper[:long_lead], upper[long_lead:])


@kernel
def _fill_long_products(model: Stacked, weight: Floats, lead: Floats, upper: Floats) -> None:
    structure, places, n_predictors = model.structure, model.places, model.places.shape[0]
    levels, width = structure.components[0, LEVELS], structure.components[0, WIDTH]
    n_lead, long_lead = levels * width, levels * width * n_predictors
    sizes = np.empty(weight.shape[2])
    for k in range(n_predictors):
        for j in range(k + 1):
            for row in range(sizes.size):
                sizes[row] = abs(weight[k, j, row])
            own, sign = cross_products(structure, sizes), 1.0 if j == k else -1.0
            for level in range(levels):
                for a in range(width):
                    for b in range(width):
                        entry = sign * own.lead[level, a, b]
                        lead[level, k * width + a, j * width + b] = entry
                        lead[level, j * width + a, k * width + b] = entry
            for a in range(places.shape[1]):
                for b in range(n_lead, places.shape[1]):
                    entry = (
                        own.cross[a, b - n_lead] if a < n_lead else own.rest[a - n_lead, b - n_lead]
                    )
                    upper[places[k, a], places[j, b] - long_lead] = sign * entry
                    upper[places[j, a], places[k, b] - long_lead] = sign * entry


class WorkingFits(NamedTuple):
    """The fits of some working models; the first axis runs over the models."""

    coefficients: Floats  # (models, m + loadings, coefficients)
    fitted: Floats  # (models, m + loadings, rows)
    covariance: Floats  # the long model's
    penalised: Floats
    objective: Floats
    converged: Ints


@kernel
def fit_working_models(
    model: Stacked,
    weight: Floats,
    weighted: Floats,
    sums: Floats,
    count: float,
    run_length: int,
    control: Control,
    fits: WorkingFits,
) -> None:
    """Fit each working model, starting from ``fits.covariance`` or from the one before in its run.

    ``weighted`` holds Wz for each predictor. With one predictor, further rows are regressed on the
    design at the fitted covariances. ``sums`` has each model's z'Wz, floor and dispersion.
    """
    structure, components, places = model
    blocks = structure.blocks
    n_predictors, n_coefficients = places.shape
    n_fixed, right = n_predictors * structure.n_fixed, np.empty(places.size)
    for index in range(weight.shape[0]):
        coefficients, products = fits.coefficients[index], _long_products(model, weight[index])
        for k in range(n_predictors):
            own = transpose_times(structure, weighted[index, k])
            for column in range(n_coefficients):
                right[places[k, column]] = own[column]
        response = ResponseSums(right, sums[index, 0], count, sums[index, 1], sums[index, 2])
        follows = index % run_length != 0 and fits.converged[index - 1] != 0
        start = fits.covariance[index - 1 if follows else index]
        fit = fit_linear(components, blocks, n_fixed, products, response, start, control)
        for k in range(n_predictors):
            for column in range(n_coefficients):
                coefficients[k, column] = fit.coefficients[places[k, column]]
        if weighted.shape[1] > n_predictors:
            factor = factorise(components, n_fixed, products, fit.covariance)
            for k in range(n_predictors, weighted.shape[1]):
                own, _ = solve(components, factor, transpose_times(structure, weighted[index, k]))
                for column in range(n_coefficients):
                    coefficients[k, column] = own[column]
        for k in range(weighted.shape[1]):
            times(structure, coefficients[k], fits.fitted[index, k])
        source, target = fit.covariance.ravel(), fits.covariance[index].ravel()
        for cell in range(source.size):
            target[cell] = source[cell]
        fits.penalised[index], fits.converged[index] = fit.penalised, fit.converged
        fits.objective[index] = objective(response, fit.logdet, fit.penalised)
