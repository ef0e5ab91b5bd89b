"""Small versions of the studies in benchmarks/selective_*.py."""

import numpy as np
from scipy import stats

from benchmarks import selective_additive, selective_mixed
from benchmarks.selective_common import infer, p_values


def test_noise_that_survives_backward_elimination_has_uniform_p_values():
    null, signal = [], []
    for seed in range(200):
        selector, _ = selective_mixed.simulate(seed, 4)
        noise = [term for term in selector() if term in selective_mixed.NOISE]
        if noise:
            found = p_values(infer(selector.fit(), selector, targets=[*noise, "x1"]))
            signal.append(found.pop("x1")[0])
            null += found.values()
    selective, naive = np.transpose(null)
    assert len(selective) >= 20
    assert stats.kstest(selective, "uniform").pvalue > 0.01
    assert naive.max() < 0.06
    assert np.median(signal) < 0.001  # not all: a noise term on the edge can take x1's power


def test_an_additive_model_chosen_by_caic():
    results = [selective_additive.one_data_set([1, seed]) for seed in range(6)]
    names = [name for names in selective_additive.NULL.values() for name in names]
    null = selective_additive.pooled(results, "model, classical", names)
    assert len(null) == 24
    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert max(selective_additive.pooled(results, "model, classical", ["s(z1)[z1=-1]"])) < 0.05
