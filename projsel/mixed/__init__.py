"""Designs on the solver: layouts, estimates on the data's scale, and frequentist fits."""

from projsel.mixed.estimates import Estimates
from projsel.mixed.fit import MixedFit, fit_layout, fit_mixed
from projsel.mixed.layout import Layout, lay_out

__all__ = ["Estimates", "Layout", "MixedFit", "fit_layout", "fit_mixed", "lay_out"]
