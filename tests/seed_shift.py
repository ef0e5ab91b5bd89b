"""``pytest --seed-shift N`` gives every sampler other draws, as another processor would."""

import os

import pytest

from projsel.reference_models import sampling

_VARIABLE = "PROJSEL_TEST_SEED_SHIFT"  # how the option reaches modules that draw on import
_STRIDE = 1_000_003  # so that a shifted seed is none that a test uses as well


def shifted(seed):
    return seed + _STRIDE * int(os.environ.get(_VARIABLE, 0))


def shift_samplers(shift):
    """Move the seeds of our sampler, of PyMC's (so also Bambi's), and of ``tests.references``."""
    if not shift:
        return
    import pymc

    patch, ours, theirs = pytest.MonkeyPatch(), sampling.nutpie_chains, pymc.sample

    def nutpie_chains(model, prior, observed, settings, seed, *others):
        return ours(model, prior, observed, settings, shifted(seed), *others)

    def sample(*arguments, random_seed=None, **options):
        seed = None if random_seed is None else shifted(random_seed)
        return theirs(*arguments, random_seed=seed, **options)

    patch.setenv(_VARIABLE, str(shift))
    patch.setattr(sampling, "nutpie_chains", nutpie_chains)
    patch.setattr(pymc, "sample", sample)
