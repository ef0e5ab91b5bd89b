"""CPU time of the selectors, and of one selective test in section 5.1 of Rügamer et al."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

import projsel as ps
from benchmarks.common import print_table, timed
from benchmarks.selective_mixed import simulate


def seconds(call):
    """Return the median of three runs, after one that compiles."""
    return f"{np.median([timed(call)[1] for _ in range(4)][1:]):.2g}"


def selectors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd")).assign(g=np.arange(60) % 10)
    gaussian = rng.normal(data.a + rng.normal(size=10)[data.g], size=(2000, 60))
    counts = rng.poisson(np.exp(data.a / 2), (20_000, 60))
    rows = []
    for name, groups, family, responses in [
        ("best_subset", "", "gaussian", gaussian),
        ("lasso", "", "gaussian", gaussian),
        ("best_subset", "", "poisson", counts),
        ("backward_elimination", " + (a | g)", "gaussian", gaussian[:500]),
    ]:
        formula = f"y ~ a + b + c + d{groups}"
        selector = getattr(ps.selectors, name)(formula, data.assign(y=responses[0]), family)
        time = seconds(partial(selector.select_many, responses))
        rows.append([f"`{name}`", family + groups, f"{len(responses):,}", time])
    print_table(["Selector", "Model", "Responses", "Seconds"], rows)


def one_coefficient():
    drawn = (simulate(seed, 2)[0] for seed in itertools.count())
    selector = next(each for each in drawn if "x4" in each())
    call = partial(ps.selective_inference, selector.fit(), targets="x4", seed=1, n_jobs=1)
    rows = [
        [how, *(seconds(partial(call, select, method=m)) for m in ("scan", "importance"))]
        for how, select in (
            ("the selector", selector),
            ("a function that calls it", selector.__call__),
        )
    ]
    print_table(["`select`", "Scan, s", "Importance sampler, s"], rows)


if __name__ == "__main__":
    selectors()
    one_coefficient()
