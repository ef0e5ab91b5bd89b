import signal

import matplotlib
import pytest

import projsel as ps
from tests.references import mixed_reference
from tests.seed_shift import shift_samplers

matplotlib.use("agg")


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, help="gives every sampler other draws")


def pytest_configure(config):
    shift_samplers(config.getoption("seed_shift"))
    config.addinivalue_line("filterwarnings", "ignore:Pareto k is above")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def mixed():
    return mixed_reference()


@pytest.fixture(scope="session")
def selection(mixed):
    return ps.select(mixed, n_draws=100, n_clusters=8, seed=1)


@pytest.fixture
def interruptible():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
