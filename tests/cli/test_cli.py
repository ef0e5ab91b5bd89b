import json

import pandas as pd
import pytest

import projsel as ps
from projsel.cli import main
from tests.references import simulated

FEW = ["--draws", "100", "--tune", "80", "--seed", "1"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated(60).to_csv("data.csv", index=False)


def test_check_shows_how_terms_were_read(capsys):
    assert main(["check", "data.csv", "--formula", "y ~ s(x) + (1 | g)", "--json"]) == 0
    terms = json.loads(capsys.readouterr().out)["terms"]
    assert [(t["term"], t["coefficients"]) for t in terms] == [
        ("x", 1),
        ("s(x)", 8),
        ("(1 | g)", 10),
    ]


def test_select_predict_and_report(capsys, tmp_path):
    command = ["select", "data.csv", "--formula", "y ~ x + u", "--save", "out.nc", "--json", *FEW]
    assert main([*command, "--infer", "--size", "1"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["ranking"] == ["x", "u"]
    assert printed["inference"]["summary"][0]["target"] == "x"
    assert main(["predict", "out.nc", "data.csv", "-o", "new.csv"]) == 0
    expected = ps.load("out.nc").project().predict().mean(["chain", "draw"])
    assert pd.read_csv("new.csv").prediction.tolist() == pytest.approx(expected.to_numpy().tolist())
    assert main(["report", "out.nc"]) == 0
    assert "naive p value" in (tmp_path / "out.html").read_text()


def test_the_reference_outlives_a_later_failure():
    assert (
        main(["select", "data.csv", "--formula", "y ~ x", "--save", "out.nc", "--n-loo", "0", *FEW])
        == 2
    )
    assert main(["select", "out.reference.nc"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "absent.csv", "--formula", "y ~ x"], "no such file"),
        (["check", "data.csv", "--formula", "y ~ open(x)"], "cannot call open()"),
        (["select", "data.csv", "--formula", "y ~ x", "--save", "data.csv"], "would overwrite"),
        (["select", "data.csv", "--formula", "y ~ x", "--report", "no/out.html"], "does not exist"),
        (["report", "data.csv"], "not a projsel file"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
