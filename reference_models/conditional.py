"""A reference given its scales: a model in which every coefficient has a normal prior."""

from dataclasses import dataclass, replace

import numpy as np

from projsel.arrays import Floats, as_floats
from projsel.design import Design
from projsel.mixed import Estimates, Layout, lay_out
from projsel.mixed.layout import from_data_scale
from projsel.reference_models.columns import prior_columns, to_group_contrasts
from projsel.reference_models.record import Reference
from projsel.solver import Structure


def _with_group_contrasts(layout: Layout) -> Layout:
    structure, components = layout.structure, list(layout.components)
    values = structure.values.copy()
    for index, factor in enumerate(components[: structure.codes.shape[1]]):
        assert factor is not None
        _, _, width, first = structure.components[index]
        mixing = to_group_contrasts(layout, index)
        values[:, first : first + width] @= mixing
        components[index] = replace(factor, to_data_scale=factor.to_data_scale @ mixing)
    problem = replace(layout.problem, structure=structure._replace(values=values))
    return replace(layout, problem=problem, components=tuple(components))


@dataclass(frozen=True, eq=False)
class Conditional:
    """``structure`` holds each standardised fixed column as a component of its own.

    ``layout`` has the same columns, still as fixed ones, to read coefficients with. None is left
    out as aliased, since the prior identifies them.
    """

    layout: Layout
    structure: Structure

    @classmethod
    def of(cls, design: Design, exchangeable: bool = True) -> "Conditional":
        layout, (columns, back) = lay_out(design), prior_columns(design, exchangeable)
        layout = _with_group_contrasts(layout) if exchangeable else layout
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

    @classmethod
    def of_reference(cls, reference: Reference) -> "Conditional":
        """Return the model that ``fit_reference`` sampled."""
        return cls.of(reference.design, reference.prior.exchangeable)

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
            inverse, size = from_data_scale(component.to_data_scale), len(component.effects)
            if component.label in parameters.smooths:
                own = parameters.smooths[component.label].sd[:, None, None] ** 2
            else:
                own = parameters.groups[component.label].covariance
            covariance[:, index, :size, :size] = inverse @ own @ inverse.T
        scale = np.diag(self.layout.fixed_to_data_scale)
        standard = fixed_prior_sd / np.where(scale == 0, np.inf, scale)
        covariance[:, len(self.layout.components) :, 0, 0] = standard**2
        return covariance
