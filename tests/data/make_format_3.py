"""Write the files of format 3. They stand for what users have saved, so never write them again."""

import json
from pathlib import Path

import pandas as pd

import projsel as ps
from tests.references import simulated

if __name__ == "__main__":
    folder, data = Path(__file__).with_name("format_3"), simulated(36, 6)
    folder.mkdir()
    data["grade"] = pd.qcut(data.y, 3, ["low", "mid", "high"])
    data["copies"] = 1 + data.index % 3
    brief = {"draws": 30, "tune": 60, "seed": 1}
    search = {"n_draws": 30, "n_clusters": 2, "seed": 1}
    forced = ps.fit_reference("y ~ x + f + (f | g)", data, prior="horseshoe", forced="x", **brief)
    categorical = ps.fit_reference("f ~ x + (1 | g)", data, "categorical", **brief)
    weighted = ps.fit_reference("grade ~ x + u", data, "cumulative", weights="copies", **brief)
    sel = ps.select(forced, **search)
    results = {
        "forced": sel,
        "infer": sel.infer(1),
        "categorical": ps.project(categorical, ["x", "(1 | g)"], n_draws=20, seed=1),
        "weighted_folds": ps.select(weighted, cv="kfold", folds=2, **search),
    }
    for name, result in results.items():
        result.save(folder / f"{name}.nc")
    tables = {
        name: each.summary().select_dtypes("number").to_numpy().tolist()
        for name, each in results.items()
    }
    (folder / "expected.json").write_text(json.dumps(tables) + "\n")
