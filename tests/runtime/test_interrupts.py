"""Ctrl-C must arrive as KeyboardInterrupt, wherever it strikes. ``runtime/jit.py`` has the causes.

A signal's handler runs when the main thread next enters Python code. So a profiler, which sees
every such entry, shows where a handler could raise.
"""

import ast
import ctypes
import importlib
import inspect
import operator
import pkgutil
import signal
import sys
import threading
import typing
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numba.extending import is_jitted

import projsel
from projsel.design import build_design
from projsel.mixed import lay_out
from projsel.reference_models.likelihood import CALLBACK_IN_C, ExactLikelihood
from projsel.runtime.jit import callback, kernel
from projsel.runtime.threads import away_from_signals, stop_if_abandoned
from projsel.solver import System

DATA = pd.DataFrame({"x": np.linspace(-1, 1, 12), "g": np.arange(12) % 3, "y": np.arange(12) // 4})


@contextmanager
def on_each_entry(action):
    """Call ``action(frame)`` whenever this thread enters or resumes Python code."""
    before = sys.getprofile()
    sys.setprofile(lambda frame, event, _: action(frame) if event == "call" else None)
    try:
        yield
    finally:
        sys.setprofile(before)


def modules_entered(call):
    names = set()
    with on_each_entry(lambda frame: names.add(frame.f_globals.get("__name__", ""))):
        call()
    return names


@cache
def modules():
    names = [each.name for each in pkgutil.walk_packages(projsel.__path__, "projsel.")]
    return [importlib.import_module(name) for name in names if not name.endswith("__main__")]


def is_subroutine(value):
    return is_jitted(value) and value.targetoptions.get("no_cpython_wrapper", False)


def is_plain(kind):
    if typing.get_origin(kind) is tuple:
        return all(map(is_plain, typing.get_args(kind)))
    return kind in (type(None), bool, int, float)


def test_kernels_return_only_numbers():
    kernels = {each for module in modules() for each in vars(module).values() if is_jitted(each)}
    returns = {
        each.py_func: typing.get_type_hints(each.py_func).get("return")
        for each in kernels
        if not is_subroutine(each)
    }
    assert len(returns) > 30
    boxed = [function.__qualname__ for function, kind in returns.items() if not is_plain(kind)]
    assert not boxed, "Fill arrays that an @allocator makes, or make these a @subroutine."


def test_python_code_calls_no_subroutine():
    """It has no entry for Python. The sampler's are left out, as its callbacks look like Python."""
    for module in modules():
        names = {
            name
            for name, value in vars(module).items()
            if is_subroutine(value) and not value.__module__.startswith("projsel.reference_models")
        }
        for node in ast.parse(inspect.getsource(module)).body if names else ():
            if not is_jitted(getattr(module, getattr(node, "name", ""), None)):
                used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                assert not used & names, module.__name__


def test_numba_runs_no_python_code_on_the_way_out_of_the_solver():
    problem = lay_out(build_design("y ~ x + (x | g)", DATA)).problem

    def solve():
        system = System(problem.structure, problem.weights, problem.initial_covariance())
        ones = np.ones(problem.structure.n_coefficients)
        system.score_moments(system.gram_times(system.solve(ones)))
        system.row_variances()

    solve()
    assert not [name for name in modules_entered(solve) if name.startswith("numba")]


def test_llvm_is_not_called_on_the_main_thread():
    def double(value):
        return 2 * value

    def triple(value):
        return 3 * value

    def compile_both():
        assert kernel(double)(2) == 4
        assert callback("int64(int64)", triple).ctypes(2) == 6

    assert "llvmlite.binding.executionengine" not in modules_entered(compile_both)


@pytest.mark.filterwarnings("ignore::projsel.ProjselWarning")
def test_nutpie_is_not_started_on_the_main_thread():
    def sample():
        projsel.fit_reference("y ~ x", DATA, draws=10, tune=10, chains=1, seed=1, n_jobs=1)

    sample()
    assert "nutpie.sample" not in modules_entered(sample)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_waits_for_a_safe_place_in_sheltered_work():
    steps, waiting = [], threading.Event()

    def work():
        waiting.wait()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        steps.append("went on")
        try:
            for _ in range(10_000):
                threading.Event().wait(0.01)
                stop_if_abandoned()
        except KeyboardInterrupt:
            steps.append("gave up")

    with (
        pytest.raises(KeyboardInterrupt),
        on_each_entry(lambda frame: frame.f_code.co_name == "_awaited" and waiting.set()),
    ):
        away_from_signals(work)
    assert steps == ["went on", "gave up"]


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_on_entry_to_a_numpy_likelihood_is_kept(monkeypatch):
    monkeypatch.setattr("projsel.reference_models.likelihood.compiled_likelihood", lambda *_: None)
    design = build_design("y ~ x", DATA, "poisson")
    structure, offset = lay_out(design).structure, np.zeros((1, len(DATA)))
    likelihood = ExactLikelihood(structure, design.family, design.observations, offset)
    arrays = [
        each.ctypes.data for each in (likelihood.data, likelihood.values, likelihood.gradient)
    ]
    evaluate = CALLBACK_IN_C(likelihood.address)
    assert evaluate(*arrays) == pytest.approx(-12 - 4 * np.log(2))  # at a mean of 1

    # Two C calls with no Python code between, so that the signal is pending in the second.
    send = ctypes.PYFUNCTYPE(None)(("PyErr_SetInterrupt", ctypes.pythonapi))
    _, value = map(operator.call, [send, partial(evaluate, *arrays)])
    assert np.isnan(value)
    assert isinstance(likelihood.error, KeyboardInterrupt)
