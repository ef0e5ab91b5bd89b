import pytest


@pytest.fixture
def interpreted():
    """Run PyTensor's graphs uncompiled, which is quicker for a handful of evaluations."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
