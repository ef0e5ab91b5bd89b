"""The LAPACK routines that the kernels call, on C-ordered arrays.

numba offers neither a triangular solve nor a rank-k update. SciPy's routines are bound by symbol
name, because a kernel that holds a ctypes pointer cannot be cached.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from projsel.arrays import Floats
from projsel.runtime.jit import kernel, subroutine
from projsel.runtime.lapack_width import check_integer_width


def _bind(library: str, name: str, n_arguments: int) -> Any:
    check_integer_width(library, name)
    symbol = f"projsel_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * n_arguments))


_dpotrf = _bind("lapack", "dpotrf", 5)
_dsyev = _bind("lapack", "dsyev", 9)
_dsyrk = _bind("blas", "dsyrk", 10)
_dtrsm = _bind("blas", "dtrsm", 11)

# Fortran takes everything by address, and sees our lower triangles as upper ones.
_UPPER, _LEFT, _PLAIN, _TRANSPOSED, _VECTORS = (ord(letter) for letter in "ULNTV")


@subroutine
def _by_address(a: int, b: int, c: int, d: int) -> tuple[Any, Any, Any, Any]:
    cells = np.empty(4, np.int32)
    cells[0], cells[1], cells[2], cells[3] = a, b, c, d
    return cells[0:].ctypes, cells[1:].ctypes, cells[2:].ctypes, cells[3:].ctypes


@subroutine
def _letters(a: int, b: int, c: int) -> tuple[Any, Any, Any]:
    cells = np.empty(3, np.uint8)
    cells[0], cells[1], cells[2] = a, b, c
    return cells[0:].ctypes, cells[1:].ctypes, cells[2:].ctypes


@kernel
def cholesky(matrix: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor; false if it is not positive."""
    size = matrix.shape[0]
    if size == 0:
        return True
    upper, _, _ = _letters(np.int64(_UPPER), size, size)
    order, _, _, _ = _by_address(size, size, size, size)
    info = np.zeros(1, np.int32)
    _dpotrf(upper, order, matrix.ctypes, order, info.ctypes)
    return bool(info[0] == 0)


@subroutine
def eigen(matrix: Floats) -> Floats:
    """Return the eigenvalues of a symmetric matrix, and overwrite its rows with eigenvectors."""
    size = matrix.shape[0]
    vectors, upper, _ = _letters(np.int64(_VECTORS), np.int64(_UPPER), size)
    order, n_work, info, _ = _by_address(size, 4 * size, size, size)
    values, work = np.empty(size), np.empty(4 * size)
    _dsyev(vectors, upper, order, matrix.ctypes, order, values.ctypes, work.ctypes, n_work, info)
    return values


@kernel
def add_gram(target: Floats, scale: float, matrix: Floats, of_rows: bool) -> None:
    """Add ``scale`` times the Gram matrix of the columns, or rows, to a symmetric ``target``."""
    size = target.shape[0]
    if matrix.size:
        inner = matrix.shape[1] if of_rows else matrix.shape[0]
        upper, how, _ = _letters(np.int64(_UPPER), _TRANSPOSED if of_rows else _PLAIN, size)
        order, depth, stride, _ = _by_address(size, inner, matrix.shape[1], size)
        scales = np.empty(2)
        scales[0], scales[1] = scale, 1.0
        alpha, beta = scales.ctypes, scales[1:].ctypes
        _dsyrk(upper, how, order, depth, alpha, matrix.ctypes, stride, beta, target.ctypes, order)
    for row in range(size):
        for column in range(row):
            target[column, row] = target[row, column]


@kernel
def solve_rows(lower: Floats, rows: Floats) -> None:
    """Replace each row ``x`` by ``L⁻¹x``, using as much of ``lower`` as the rows are long."""
    if rows.size == 0:
        return
    size = rows.shape[1]
    left, upper, transposed = _letters(np.int64(_LEFT), np.int64(_UPPER), np.int64(_TRANSPOSED))
    non_unit, _, _ = _letters(np.int64(_PLAIN), size, size)
    order, count, stride, _ = _by_address(size, rows.shape[0], lower.shape[1], size)
    one = np.empty(1)
    one[0] = 1.0
    a, b = lower.ctypes, rows.ctypes
    _dtrsm(left, upper, transposed, non_unit, order, count, one.ctypes, a, stride, b, order)
