"""Write the files of format 1. They stand for what users have saved, so never write them again."""

import json
from pathlib import Path

import projsel as ps
from tests.references import simulated

if __name__ == "__main__":
    folder, data = Path(__file__).with_name("format_1"), simulated(30, 5)
    folder.mkdir()
    ref = ps.fit_reference("y ~ x + s(z, k=4) + f + (1 | g)", data, draws=30, tune=60, seed=1)
    sel, selector = (
        ps.select(ref, n_draws=30, n_clusters=2, seed=1),
        ps.selectors.stepwise("y ~ x + u", data),
    )
    results = {
        "selection": sel,
        "projection": sel.project(3),
        "infer": sel.infer(1),
        "selective": ps.selective_inference(selector.fit(), selector, method="importance", seed=1),
        "post_caic": ps.post_caic("y ~ x + u + (1 | g)", data, n_samples=100, seed=1),
        "bootstrap": ps.mixed_bootstrap("y ~ x + u", data, n_samples=50, seed=1),
        "confidence": ps.confidence_distribution("y ~ x + u", data, seed=1),
    }
    for name, result in results.items():
        result.save(folder / f"{name}.nc")
    tables = {
        name: each.summary().select_dtypes("number").to_numpy().tolist()
        for name, each in results.items()
    }
    (folder / "expected.json").write_text(json.dumps(tables) + "\n")
