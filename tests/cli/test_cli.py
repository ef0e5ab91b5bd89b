import errno
import json
import os
from pathlib import Path

import pandas as pd
import pytest

import projsel as ps
from projsel.api.accessors import design_of
from projsel.cli import main
from tests.references import conjugate_reference, simulated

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


@pytest.mark.parametrize("kind", ["bounded", "simultaneous"])
def test_intervals_of_another_kind(kind, capsys):
    conjugate_reference("y ~ x + u", simulated(60)).save("ref.nc")
    flags = ["--infer", "--size", "1", "--intervals", kind, "--seed", "1", "--json"]
    assert main(["select", "ref.nc", *flags, "--save", "out.nc"]) == 0
    printed = json.loads(capsys.readouterr().out)["inference"]["summary"][0]
    expected = ps.load("out.nc").infer(1).summary(**{kind: True}).loc["x"]
    assert [printed["lower"], printed["upper"]] == pytest.approx([expected.lower, expected.upper])


def test_the_prior_is_automatic_and_a_forced_term_stays_forced(capsys):
    def printed(*arguments):
        assert main(["select", *arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    model = ["data.csv", "--formula", "y ~ x + u", *FEW]
    assert printed(*model)["prior"] == "normal"
    flags = ["--prior", "horseshoe", "--forced", "u", "--save", "out.nc"]
    for result in (printed(*model, *flags), printed("out.reference.nc", "--prior", "horseshoe")):
        assert (result["prior"], result["ranking"]) == ("horseshoe", ["u", "x"])
        assert not any("forces" in note for note in result["notes"])
    notes = printed("out.reference.nc", "--forced", "x")["notes"]
    assert any("forces 'x'" in note for note in notes)


def test_the_reference_outlives_a_later_failure(monkeypatch, capsys):
    with monkeypatch.context() as patched:
        patched.setattr("projsel.api.select.run_search", lambda *_: 1 / 0)
        assert main(["select", "data.csv", "--formula", "y ~ x", "--save", "out.nc", *FEW]) == 1
    assert main(["select", "out.reference.nc"]) == 0
    assert main(["select", "out.reference.nc", "--family", "poisson"]) == 2
    assert "--family cannot change" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        "--tune 1000000000",
        "--group x",
        "--intervals bounded",
        "--n-loo 0",
        "--cv kfold --folds 1",
        "--cv kfold --n-loo 5",
        "--infer --size 9",
    ],
)
def test_bad_search_flags_are_refused_before_sampling(flags, capsys):
    assert main(["select", "data.csv", "--formula", "y ~ x", *flags.split()]) == 2
    assert "Sampling" not in capsys.readouterr().err


def test_predict_knows_levels_as_written_and_keeps_other_columns(tmp_path, capsys):
    levels = ["01", "1.10", "true", "a ", "NA", "2020-01-01 00:00:00"]
    data = simulated(60).assign(g=levels * 10)
    proj = ps.project(conjugate_reference("y ~ (1 | g)", data), ["(1 | g)"], n_draws=20)
    proj.save("proj.nc")
    expected = proj.predict().mean(["chain", "draw"]).to_numpy()
    for cell, value in zip(["01", "1.10", "true", "a", "NA", "2020-01-01"], expected, strict=False):
        (tmp_path / "new.csv").write_text(f"id,phone,g\n007,+4912,{cell}\n")
        assert main(["predict", "proj.nc", "new.csv"]) == 0
        printed = capsys.readouterr()
        *given, prediction, _, _ = printed.out.splitlines()[1].split(",")
        assert (given, float(prediction)) == (["007", "+4912", cell], pytest.approx(value))
        assert "not seen" not in printed.err
    (tmp_path / "new.csv").write_text("g\nNew York\nEl Paso\n")
    assert main(["predict", "proj.nc", "new.csv"]) == 0
    assert "2 rows have a level of 'g'" in capsys.readouterr().err


def test_codes_that_are_equal_as_numbers_stay_apart(capsys):
    simulated(60).assign(g=["1.1", "1.10", "2.1"] * 20).to_csv("codes.csv", index=False)
    assert main(["check", "codes.csv", "--formula", "y ~ (1 | g)", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["terms"][0]["coefficients"] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "absent.csv", "--formula", "y ~ x"], "no such file"),
        (["check", "data.csv", "--formula", "y ~ open(x)"], "cannot call open()"),
        (["select", "data.csv", "--formula", "y ~ x", "--save", "data.csv"], "would overwrite"),
        (["select", "data.csv", "--formula", "y ~ x", "--report", "no/out.html"], "does not exist"),
        (["select", "data.csv", "--formula", "y ~ x", "--save", "o" * 300], "Cannot write"),
        (["report", "data.csv"], "not a projsel file"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def by_zip_code():
    data = simulated(60, 6)
    return data.assign(zip=data.g.map({f"g{i}": f"{501 * 2**i:05}" for i in range(6)}))


def test_identifiers_stay_as_written_up_to_the_predictions(by_zip_code, tmp_path, capsys):
    by_zip_code.to_csv("zip.csv", index=False)
    flags = ["--formula", "y ~ x + (1 | zip)", "--forced", "(1 | zip)", "--save", "out.nc", *FEW]
    assert main(["select", "zip.csv", *flags]) == 0
    expected = ps.load("out.nc").project(2).predict({"x": [0], "zip": ["00501"]}).mean().item()
    capsys.readouterr()
    for other in ("16032", "K1A0B1"):
        (tmp_path / "new.csv").write_text(f'"",x,zip\nfirst,0,00501\nsecond,0,{other}\n')
        assert main(["predict", "out.nc", "new.csv", "--size", "2"]) == 0
        header, first, _ = (line.split(",") for line in capsys.readouterr().out.splitlines())
        assert header == ["", "x", "zip", "prediction", "lower", "upper"]
        assert (first[:3], float(first[3])) == (["first", "0", "00501"], pytest.approx(expected))


def test_a_model_of_numbered_levels_knows_them_among_words(by_zip_code, tmp_path, capsys):
    data = by_zip_code.astype({"zip": int})
    proj = ps.project(conjugate_reference("y ~ x + (1 | zip)", data), "x + (1 | zip)", n_draws=20)
    proj.save("proj.nc")
    (tmp_path / "new.csv").write_text("x,zip\n0,00501\n0,K1A0B1\n")
    assert main(["predict", "proj.nc", "new.csv", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["predictions"][0]["prediction"]
    assert found == pytest.approx(proj.predict({"x": [0], "zip": [501]}).mean().item())

    (tmp_path / "new.csv").write_text("x\n2\n")
    assert main(["predict", "proj.nc", "new.csv", "--json", "--no-groups"]) == 0
    found = json.loads(capsys.readouterr().out)["predictions"][0]["prediction"]
    means = proj.summary()["mean"]
    assert found == pytest.approx(means["Intercept"] + 2 * means["x"])


def test_incomplete_rows_can_be_left_blank(tmp_path, capsys):
    ps.project(conjugate_reference("y ~ x", simulated(20)), "x", n_draws=20).save("proj.nc")
    (tmp_path / "new.csv").write_text("id;x\na;NA\nb;0,5\n")
    assert main(["predict", "proj.nc", "new.csv"]) == 2
    assert "--missing blank" in capsys.readouterr().err
    assert main(["predict", "proj.nc", "new.csv", "--missing", "blank"]) == 0
    _, first, second = capsys.readouterr().out.splitlines()
    assert (first, second[:6]) == ("a,,,,", "b,0.5,")


def test_another_models_reference_is_replaced_only_when_asked(tmp_path, capsys):
    def formulas_after(formula, *flags):
        assert (
            main(["select", "data.csv", "--formula", formula, "--save", "o.nc", *FEW, *flags]) == 0
        )
        return {path.name: ps.load(path).formula for path in tmp_path.glob("*.reference.nc")}

    assert formulas_after("y ~ x") == formulas_after("y ~ x") == {"o.reference.nc": "y ~ x"}
    assert formulas_after("y ~ z") == {"o.reference.nc": "y ~ x", "o-2.reference.nc": "y ~ z"}
    assert "holds another model" in capsys.readouterr().err
    assert formulas_after("y ~ u", "--overwrite")["o.reference.nc"] == "y ~ u"


def test_a_full_disk_loses_neither_the_result_nor_old_files(tmp_path, capsys, monkeypatch):
    def run_out_of_room(path, content):
        with path.open("wb") as file:
            file.write(content[:1000])
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "out.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", run_out_of_room)
    assert main(["select", "data.csv", "--formula", "y ~ x", "--save", "out.nc", *FEW]) == 1
    printed = capsys.readouterr()
    assert "Suggested formula: y ~ x" in printed.out
    assert printed.err.count("No space left") == printed.err.count("error:") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "out.nc"]
    assert (tmp_path / "out.nc").read_text() == "old"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    ps.project(conjugate_reference("y ~ x", simulated(20)), "x", n_draws=20).save("proj.nc")
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        simulated(3).to_csv("new.csv", index=False)
        assert main(["predict", "proj.nc", "new.csv", "-o", "pipe"]) == 0
        assert len(pipe.readlines()) == 4
    assert (tmp_path / "pipe").is_fifo()


def test_the_data_file_and_its_dropped_rows_are_saved(capsys):
    data = simulated(60)
    data.assign(x=data.x.mask(data.index < 3)).to_csv("gaps.csv", index=False)
    flags = [
        "--formula",
        "y ~ x + (1 | g)",
        "--missing",
        "drop",
        "--group",
        "g",
        "--save",
        "out.nc",
    ]
    assert main(["select", "gaps.csv", *flags, *FEW, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["group"] == "g"
    design = design_of(ps.load("out.nc"))
    assert (design.source, len(design.data), design.n_dropped) == ("gaps.csv", 57, 3)


def test_check_shows_the_order_of_ratings_and_what_is_censored(capsys):
    data = simulated(60).assign(time=lambda rows: rows.y.abs())
    data.to_csv("data.csv", index=False)
    ordinal = ["check", "data.csv", "--family", "cumulative", "--formula"]
    assert main([*ordinal, "f ~ x"]) == 2
    assert "--levels" in capsys.readouterr().err
    assert main([*ordinal, "f ~ x", "--levels", "c,a"]) == 2
    for flags in (["f ~ x", "--levels", "c, a,b"], ["ordered(f, levels=c('c', 'a', 'b')) ~ x"]):
        assert main([*ordinal, *flags]) == 0
        assert "'c' < 'a' < 'b'" in capsys.readouterr().out
    assert (
        main(["check", "data.csv", "--family", "weibull", "--formula", "Surv(time, yes) ~ x"]) == 0
    )
    assert f"{(data.yes == 0).sum()} rows are censored" in capsys.readouterr().out


@pytest.mark.parametrize("family", ["cumulative", "categorical"])
def test_categories_are_predicted_by_their_own_names(family, capsys):
    data, order = simulated(60), ["low", "mid", "high"]
    data.assign(rating=pd.qcut(data.y, 3, order)).to_csv("data.csv", index=False)
    model = ["--formula", "rating ~ x", "--family", family, "--levels", ",".join(order)]
    assert main(["select", "data.csv", *model, "--save", "out.nc", "--max-refits", "0", *FEW]) == 0
    pd.DataFrame({"x": [-3, 3]}).to_csv("new.csv", index=False)
    command = ["predict", "out.nc", "new.csv", "--size", "1", "-o", "found.csv"]
    assert main(command) == 0
    found = pd.read_csv("found.csv")
    expected = ps.load("out.nc").project(1).predict({"x": [-3, 3]}, kind="probability")
    shares = found[[f"probability[{level}]" for level in order]].to_numpy()
    assert shares == pytest.approx(expected.mean(["chain", "draw"]).to_numpy())
    assert found.prediction.tolist() == ["low", "high"]
    if family == "cumulative":
        assert main([*command, "--kind", "response"]) == 0
        assert pd.read_csv("found.csv").prediction.tolist() == ["low", "high"]
    else:
        assert main([*command, "--kind", "linpred"]) == 0
        assert pd.read_csv("found.csv")["linpred[high]"].diff().iloc[1] > 0
