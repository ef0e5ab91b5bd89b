"""The exact log-likelihood and its gradient in the coefficients, as a compiled callback.

It forms the linear predictors, and calls another callback for the rows: one of ``row_likelihoods``,
or else the family's own NumPy code, which alone holds the GIL.
"""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numba import carray, types
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from projsel.arrays import Floats, as_floats
from projsel.design import Observations
from projsel.families import Family
from projsel.reference_models.native import DOUBLES, Pointer, call_on_arrays, pack, pointer_to
from projsel.reference_models.regression import add_combination, add_times
from projsel.reference_models.row_likelihoods import RowArrays, compiled_likelihood
from projsel.runtime.jit import ARITHMETIC, callback
from projsel.solver import Structure
from projsel.solver.structure import START, VALUES, WIDTH

CALLBACK_IN_C = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)
_WITHOUT_ARGUMENTS = ctypes.CFUNCTYPE(ctypes.c_double)  # C lets a callee ignore its arguments


class Columns(NamedTuple):
    """A design with the rows on the last axis, along which loops vectorise."""

    dense: Floats  # (columns, rows)
    values: Floats  # (the factors' effects, rows)
    places: NDArray[np.uint32]  # likewise: the coefficient that each value multiplies
    offset: Floats  # (linear predictors, rows)
    linpred: Floats  # the one in ``RowArrays``
    score: Floats  # likewise
    n_coefficients: int
    by_rows: int  # the address of the rows' callback
    response: int  # and that of its data


def _log_likelihood(data: Pointer[Columns], given: Pointer[float], slope: Pointer[float]) -> float:
    dense, values, places, offset, linpreds, scores, size, by_rows, response = data[0]
    n_predictors, n_rows = offset.shape
    first_dense, first_free = size - dense.shape[0], n_predictors * size
    coefficients, gradient = carray(given, first_free), carray(slope, first_free)
    for k in range(n_predictors):
        linpred, own = linpreds[k], coefficients[k * size :]
        for row in range(n_rows):
            linpred[row] = offset[k, row]
        add_combination(dense, own[first_dense:], 1.0, linpred)
        for effect in range(values.shape[0]):
            for row in range(n_rows):
                linpred[row] += values[effect, row] * own[places[effect, row]]

    free, by_free = coefficients[first_free:], gradient[first_free:]  # they follow in memory
    total = call_on_arrays(by_rows, response, free, by_free)  # type: ignore[call-arg]
    for k in range(n_predictors):
        score, own = scores[k], gradient[k * size :]
        for index in range(size):
            own[index] = 0.0
        add_times(dense, score, own[first_dense:])
        for effect in range(values.shape[0]):
            for row in range(n_rows):
                own[places[effect, row]] += values[effect, row] * score[row]
    return float(total)


@cache
def _compiled(function: Callable[..., float], data: types.CPointer) -> CFunc:
    return callback(types.float64(data, DOUBLES, DOUBLES), function, **ARITHMETIC)


def _places(structure: Structure) -> NDArray[np.uint32]:
    places = np.empty(structure.values.T.shape, np.uint32)
    for codes, own in zip(structure.codes.T, structure.components, strict=False):
        effects = np.arange(own[WIDTH])[:, None]
        places[own[VALUES] : own[VALUES] + own[WIDTH]] = own[START] + codes * own[WIDTH] + effects
    return places


class ExactLikelihood:
    """One thread's callback ``address(data, values, gradient)``, with those three arrays.

    ``values`` holds each linear predictor's coefficients, and then the family's free parameters.
    """

    def __init__(
        self, structure: Structure, family: Family, observed: Observations, offset: Floats
    ) -> None:
        self._family, self._observed = family, observed
        self._first_free = len(offset) * structure.n_coefficients
        self.values, self.gradient = np.zeros((2, self._first_free + family.n_free))
        self.error: BaseException | None = None
        self._linpred, self._score = np.zeros((2, *offset.shape))
        self._columns = Columns(
            as_floats(structure.dense.T),
            as_floats(structure.values.T),
            _places(structure),
            as_floats(offset),
            self._linpred,
            self._score,
            int(structure.n_coefficients),
            *self._row_callback(),
        )
        self.data = pack([self._columns])
        self.address = int(_compiled(_log_likelihood, pointer_to(self._columns)).address)

    def _row_callback(self) -> tuple[int, int]:
        family, observed = self._family, self._observed
        chosen = compiled_likelihood(family, observed)
        if chosen is None:
            evaluations = self._evaluations()
            next(evaluations)
            self._python = _WITHOUT_ARGUMENTS(partial(next, evaluations, np.nan))
            return ctypes.cast(self._python, ctypes.c_void_p).value or 0, 0
        self._response = RowArrays(
            as_floats(observed.y),
            as_floats(observed.prior_weights),
            self._linpred,
            self._score,
            chosen.table,
            chosen.variant,
            family.n_free,
            family.kernel_address() if family.is_exponential else 0,
            np.zeros(len(observed.y)),
        )
        self._packed = pack([self._response])
        compiled = _compiled(chosen.function, pointer_to(self._response))
        return int(compiled.address), self._packed.ctypes.data

    def _evaluations(self) -> Iterator[float]:
        """Yield the log-likelihood at the current values, until an error, which is kept.

        An exception cannot pass through C. A function would meet a pending Ctrl-C on entry, before
        its ``try``, whereas a generator resumes inside it.
        """
        try:
            value = np.nan
            while True:
                yield value
                with np.errstate(all="ignore"):
                    value = self._by_numpy()
        except BaseException as error:
            self.error = error

    def _by_numpy(self) -> float:
        family, observed, first_free = self._family, self._observed, self._first_free
        linpred = self._linpred.T if family.predictor_shape else self._linpred[0]
        lower, upper = family.linpred_range
        if not lower < linpred.min() <= linpred.max() < upper:
            return -np.inf
        dispersion = family.from_free(self.values[first_free:])
        score, by_free = family.derivatives(observed, linpred, dispersion)
        self._score[:] = score.T * observed.weights
        self.gradient[first_free:] = observed.weights @ by_free
        return float(observed.weights @ family.log_likelihood(observed, linpred, dispersion))
