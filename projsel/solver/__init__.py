"""Arrays in, arrays out: PIRLS and the Laplace objective, compiled by numba."""

from projsel.solver.problem import Problem, working_values
from projsel.solver.structure import PRECISE, Control, Fits, Structure
from projsel.solver.system import System, design_matrix, multiply, multiply_transposed

__all__ = [
    "PRECISE",
    "Control",
    "Fits",
    "Problem",
    "Structure",
    "System",
    "design_matrix",
    "multiply",
    "multiply_transposed",
    "working_values",
]
