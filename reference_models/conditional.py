"""A reference given its scales: a model in which every coefficient has a normal prior."""

from dataclasses import dataclass, replace

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.design import Design
from projsel.mixed import Estimates, Layout, lay_out
from projsel.reference_models.columns import prior_columns
from projsel.solver import Structure


@dataclass(frozen=True, eq=False)
class Conditional:
    """``structure`` holds each standardised fixed column as a component of its own.

    ``layout`` has the same columns, still as fixed ones, to read coefficients with. None is left
    out as aliased, since the prior identifies them.
    """

    layout: Layout
    structure: Structure

    @classmethod
    def of(cls, design: Design) -> "Conditional":
        layout, (columns, back) = lay_out(design), prior_columns(design)
        old, count = layout.structure, columns.shape[1]
        first = old.n_coefficients - old.n_fixed
        dense = as_floats(np.hstack([old.dense[:, : old.dense.shape[1] - old.n_fixed], columns]))
        plain = old._replace(dense=dense, n_fixed=count, n_coefficients=first + count)
        own = np.array([(first + j, 1, 1, 0) for j in range(count)], dtype=np.int64).reshape(-1, 4)
        problem = replace(layout.problem, structure=plain)
        return cls(
            replace(layout, problem=problem, fixed_to_data_scale=back),
            plain._replace(components=np.vstack([old.components, own]), n_fixed=0),
        )

    def fixed_sd_on_data_scale(self, covariance: Floats) -> Floats:
        """Return the fixed columns' prior standard deviations, from (draws, components, ...)."""
        own = covariance[:, len(self.layout.components) :, 0, 0]
        return np.sqrt(own) * np.diag(self.layout.fixed_to_data_scale)

    def covariance_of(self, parameters: Estimates, fixed_prior_sd: Floats) -> Floats:
        """Return each draw's prior covariances, on the scale of ``structure``."""
        components = self.structure.components
        width = max(components[:, 2].max(), 1)
        covariance = np.zeros((len(fixed_prior_sd), len(components), width, width))
        for index, component in enumerate(self.layout.components):
            if component is None:
                continue
            back, size = component.to_data_scale, len(component.effects)
            inverse = np.linalg.inv(back + np.diag(np.diag(back) == 0))
            if component.label in parameters.smooths:
                own = parameters.smooths[component.label].sd[:, None, None] ** 2
            else:
                own = parameters.groups[component.label].covariance
            covariance[:, index, :size, :size] = inverse @ own @ inverse.T
        scale = np.diag(self.layout.fixed_to_data_scale)
        standard = fixed_prior_sd / np.where(scale == 0, np.inf, scale)
        covariance[:, len(self.layout.components) :, 0, 0] = standard**2
        return covariance
