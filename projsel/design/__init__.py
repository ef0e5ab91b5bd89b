"""From a formula and data to terms, each of which owns a block of columns."""

from projsel.design.build import build_design
from projsel.design.design import Design
from projsel.design.response import Observations
from projsel.design.terms import FixedTerm, GroupTerm, SmoothTerm, Term

__all__ = [
    "Design",
    "FixedTerm",
    "GroupTerm",
    "Observations",
    "SmoothTerm",
    "Term",
    "build_design",
]
