"""A small table with a column of every kind."""

import numpy as np
import pandas as pd


def sample(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "y"])
    data["y"] += data.x
    return data.assign(
        w=rng.uniform(1, 3, n),
        f=rng.choice(list("abc"), n),
        h=rng.choice(list("uv"), n),
        g=np.arange(n) % 8,
        k=rng.binomial(5, 0.4, n),
        n=5,
    )
