"""What a Dask cluster on this machine is sent, and whether it gives the local result.

Run ``python -m benchmarks.cluster``. The scheduler lives in this process, so the bytes that it
passes on to the two workers are counted too.
"""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
from distributed import LocalCluster
from tornado.iostream import IOStream

import projsel as ps
from benchmarks.common import print_table

N_ROWS = 4_000
FORMULA = "y ~ a + b + c + d + e + f + (1 | g)"


def make_data():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(N_ROWS, 6)), columns=list("abcdef"))
    data["g"] = np.arange(N_ROWS) % 100
    signal = data.a + 0.5 * data.b + 0.05 * (data.c + data.d) + rng.normal(size=100)[data.g]
    return data.assign(y=signal + rng.normal(size=N_ROWS))


@contextmanager
def bytes_written():
    counts, write = [], IOStream.write_to_fd

    def counted(stream, data):
        counts.append(write(stream, data))
        return counts[-1]

    IOStream.write_to_fd = counted
    try:
        yield counts
    finally:
        IOStream.write_to_fd = write


def main():
    warnings.simplefilter("ignore")
    fit = partial(ps.fit_reference, FORMULA, make_data(), prior="horseshoe", draws=200, seed=1)
    ref = fit()
    folds = ps.fit_folds(ref, seed=1)
    select = partial(ps.select, ref, seed=1)
    jobs = {
        "the chains": lambda **where: np.concatenate(fit(**where).linpred()),
        "LOO, searching in each fold": lambda **where: select(**where).summary(),
        "K-fold": lambda **where: select(cv="kfold", folds=folds, **where).summary(),
    }
    print(f"The reference's draws take {ref.linpred().nbytes / 1e6:.0f} MB.\n")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    rows = []
    with LocalCluster(n_workers=2, **options) as cluster, cluster.get_client() as client:
        for name, job in jobs.items():
            local, megabytes, same = pd.DataFrame(job()), [], True
            # As a plain executor, the client is sent the data with every batch of tasks.
            for executor in (client, client.get_executor(pure=False)):
                with bytes_written() as counts:
                    same &= local.equals(pd.DataFrame(job(executor=executor)))
                megabytes.append(f"{sum(counts) / 1e6:.0f}")
            rows.append([name, *megabytes, "identical" if same else "differs"])
    print_table(["Work", "MB sent", "MB without sharing", "Beside a local run"], rows)


if __name__ == "__main__":
    main()
