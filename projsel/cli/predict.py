"""``projsel predict``."""

from argparse import Namespace

import numpy as np
import pandas as pd

import projsel as ps
from projsel.cli.shared import check_outputs, print_json, read_options, say, shows_bar
from projsel.errors import InputError, check_level
from projsel.files import replacing
from projsel.tables import read_table, to_csv


def _projection(options: Namespace) -> "ps.Projection":
    saved = ps.load(options.saved)
    if isinstance(saved, ps.Selection):
        return saved.project(options.size, progress=shows_bar(options))
    if not isinstance(saved, ps.Projection) or options.size is not None:
        raise InputError(
            f"{options.saved} holds a {type(saved).__name__}. predict takes a selection, or "
            "without --size a projection."
        )
    return saved


def run(options: Namespace) -> None:
    check_outputs([options.saved, options.data], [options.output])
    check_level(options.level)
    proj = _projection(options)
    design, projected = proj._reference.design, proj._projected
    nodes = [*projected.estimates.nodes(design), *filter(None, [design.response.trials])]
    wanted = [name for node in nodes for name in node.columns()]
    frame = read_table(options.data, wanted, read_options(options)).frame
    say(options, f"Predicting {len(frame):,} rows by {proj.formula}")
    if options.kind == "linpred":
        found = proj.linpred(frame, seed=options.seed)
    else:
        found = proj.predict(frame, kind=options.kind, trials=options.n_trials, seed=options.seed)

    draws, weights = np.concatenate(found.to_numpy()), proj.draw_weights
    tails = [0.5 - options.level / 2, 0.5 + options.level / 2]
    lower, upper = np.quantile(draws, tails, axis=0, weights=weights, method="inverted_cdf")
    columns = {"prediction": weights @ draws, "lower": lower, "upper": upper}
    table = frame.join(pd.DataFrame(columns, frame.index), lsuffix="_given")
    if options.output:
        with replacing(options.output) as temporary:
            temporary.write_text(to_csv(table), encoding="utf-8")
    if options.json:
        print_json(
            {"formula": proj.formula, "predictions": table[list(columns)].rename_axis("line")}
        )
    elif not options.output:
        print(to_csv(table), end="")
