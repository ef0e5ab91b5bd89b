import json
import subprocess
import sys
from dataclasses import fields, replace
from decimal import Decimal
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import projsel as ps
from projsel.design import build_design
from projsel.mixed.estimates import folded
from projsel.reference_models.compat import group_of
from projsel.reference_models.conditional import Conditional
from projsel.reference_models.pymc_draws import solver_draws
from projsel.reference_models.sampling import sampler_of
from projsel.solver import multiply
from projsel.storage import netcdf
from projsel.storage.records import Record
from tests.references import conjugate_reference, simulated

FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")
FORMAT_3 = FORMAT_1.with_name("format_3")


def again(result, folder, **options):
    result.save(folder / "saved.nc")
    return ps.load(folder / "saved.nc", **options)


def test_a_loaded_selection_projects_predicts_infers_and_reports(selection, tmp_path):
    loaded, new = again(selection, tmp_path), simulated(5, seed=9)
    pd.testing.assert_frame_equal(loaded.summary(), selection.summary())
    xr.testing.assert_allclose(loaded.project().predict(new), selection.project().predict(new))
    pd.testing.assert_frame_equal(*(s.infer(1).summary() for s in (loaded, selection)))
    loaded.report(tmp_path / "report.html")
    with xr.open_dataset(tmp_path / "saved.nc") as overview:
        assert overview.attrs["projsel_format"] == 3
        np.testing.assert_allclose(overview.elpd, selection.summary().elpd)


def test_awkward_columns_come_back_whole(tmp_path):
    data = simulated(40).rename(columns={"x": "größe/m"})
    data = data.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % 4, "D"), flag=data.u > 0
    )
    data = data.astype({"f": "category", "count": "Int64"}).set_index(
        data.g + data.index.astype(str)
    )
    ref = conjugate_reference(
        "y ~ scale(`größe/m`) + poly(z, 2) + f + flag + count + s(v, k=5) + (1 | day)", data
    )
    proj = ps.project(ref, ref.terms, n_clusters=3, seed=1)
    xr.testing.assert_allclose(again(proj, tmp_path).linpred(data), proj.linpred(data))


def test_a_latent_family_takes_its_functions_back(mixed, tmp_path):
    family = ps.Latent(lambda y, eta: -np.abs(y - eta))
    proj = ps.project(
        ps.ReferenceModel.from_draws("y ~ x", mixed.data, family, mixed.linpred()), "x"
    )
    with pytest.raises(ps.InputError, match=r"load\(path, family"):
        again(proj, tmp_path).log_density()
    xr.testing.assert_allclose(
        again(proj, tmp_path, family=family).log_density(), proj.log_density()
    )


@pytest.mark.parametrize("name", json.loads((FORMAT_1 / "expected.json").read_text()))
def test_format_1_always_loads(name):
    loaded, expected = (
        ps.load(FORMAT_1 / f"{name}.nc"),
        json.loads((FORMAT_1 / "expected.json").read_text()),
    )
    found = loaded.summary().select_dtypes("number").to_numpy()
    np.testing.assert_allclose(found, np.array(expected[name], float), rtol=1e-6, atol=1e-9)
    assert loaded._repr_html_()
    if name == "selection":
        assert loaded.project().predict(simulated(3)).sizes["row"] == 3
        assert loaded.infer(1).selected == loaded.ranking[:1]


@pytest.mark.parametrize(
    "path",
    [*sorted(FORMAT_2.glob("*.nc")), *sorted(FORMAT_3.glob("*.nc"))],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_later_formats_always_load(path):
    loaded = ps.load(path)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    found = loaded.summary().select_dtypes("number").to_numpy()
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-6, atol=1e-9)
    assert loaded._repr_html_()
    if isinstance(loaded, ps.Selection):
        assert loaded.project(1).predict(simulated(3)).sizes["row"] == 3


def test_a_format_2_reference_keeps_its_prior_on_each_category():
    ref = ps.ReferenceModel(record := ps.load(FORMAT_2 / "categorical.nc")._reference)
    posterior = group_of(ref.idata, "posterior")
    assert {each.name for each in ref.model.free_RVs} >= {"global_scale[b]", "global_scale[c]"}
    coefficients, *_ = solver_draws(record.design, record.prior, posterior)
    linpred = multiply(Conditional.of_reference(record).structure, coefficients)
    linpred += np.resize(record.prior_centre, (len(linpred), 1))
    np.testing.assert_allclose(linpred, folded(record.linpred), atol=1e-8)
    for drawn in (record, sampler_of(record)(seed=1)):
        assert drawn.parameters.predictor_correlation == 0
        first, second = drawn.parameters.groups["g"].covariance.reshape(-1, 2).T
        assert (first != second).all()


def test_no_saved_field_is_dropped():
    ps.load(FORMAT_1 / "projection.nc")
    for path in FORMAT_1.parent.glob("format_*/*.nc"):
        with h5netcdf.File(path, "r") as file:
            stored = json.loads(file["record"]["uint8"][...].tobytes())
        for record in stored:
            kept = fields(Record._registry[record["type"]])
            assert set(record["fields"]) <= {f.name for f in kept if f.metadata.get("saved", True)}


def test_a_new_process_knows_every_kind_of_record():
    code = f"""
import importlib, pkgutil, re, projsel
from projsel.storage.records import Record
projsel.load({str(FORMAT_1 / "projection.nc")!r})
known = set(Record._registry)
for module in pkgutil.walk_packages(projsel.__path__, "projsel."):
    path = importlib.util.find_spec(module.name).origin
    if re.search(r"(?m)^class .*(Record|Saveable)", open(path, encoding="utf-8").read()):
        importlib.import_module(module.name)
assert set(Record._registry) == known, set(Record._registry) - known
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_large_and_small_arrays_come_back_in_place(tmp_path):
    ref = conjugate_reference("y ~ x + f", simulated(200), n_draws=600)
    xr.testing.assert_identical(again(ref, tmp_path).linpred(), ref.linpred())


def test_bad_files_get_clear_errors(mixed, tmp_path):
    path = tmp_path / "file.nc"
    mixed.save(path)
    whole = path.read_bytes()
    with h5netcdf.File(path, "a") as file:
        file.attrs["projsel_format"] = netcdf.FORMAT_VERSION + 1
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    flipped = whole[:200_000] + b"\xff" * 8 + whole[200_008:]
    cases = {path.read_bytes(): "newer projsel", whole[:5000]: "truncated", flipped: "damaged"}
    cases |= {
        b"x,y\n1,2\n": "not a projsel file",
        (tmp_path / "other.nc").read_bytes(): "not a projsel",
    }
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(ps.InputError, match=message):
            ps.load(path)


def test_a_stored_formula_cannot_call_other_functions(tmp_path, monkeypatch):
    dumps = json.dumps
    monkeypatch.setattr(netcdf.json, "dumps", lambda value: dumps(value).replace('"exp"', '"eval"'))
    conjugate_reference("y ~ exp(x)", simulated(20)).save(tmp_path / "file.nc")
    with pytest.raises(ps.InputError, match=r"cannot call eval\(\)"):
        ps.load(tmp_path / "file.nc")


def test_a_failed_save_leaves_the_old_file(mixed, tmp_path, monkeypatch):
    (path := tmp_path / "file.nc").write_text("old")
    monkeypatch.setattr(netcdf.np, "concatenate", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mixed.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("c", [Decimal(i) / 8 for i in range(120)]),
        ("C(c)", np.array([2**63, 2**63 + 1, 5] * 40, dtype="uint64")),
        ("C(c)", pd.array([0.1, 0.2, 1 / 3] * 40, dtype="Float32")),
    ],
)
def test_unusual_column_types_survive(term, column, tmp_path):
    proj = ps.project(conjugate_reference(f"y ~ {term}", simulated().assign(c=column)), term)
    proj.save(tmp_path / "proj.nc")
    np.testing.assert_array_equal(ps.load(tmp_path / "proj.nc").linpred(), proj.linpred())


@pytest.mark.parametrize("ordered", [False, True])
def test_a_categorical_stays_ordered_or_unordered(ordered, tmp_path):
    data = {"y": np.arange(6.0), "f": pd.Categorical(list("ababab"), list("ba"), ordered)}
    linpred = np.random.default_rng(0).normal(size=(20, 6))
    ps.ReferenceModel.from_draws("y ~ f", data, "gaussian", linpred, 1.0).save(tmp_path / "ref.nc")
    loaded = ps.load(tmp_path / "ref.nc").data.f
    assert (loaded.cat.categories.tolist(), loaded.cat.ordered) == (["b", "a"], ordered)


def test_the_data_of_an_older_ordinal_model_still_have_their_order():
    data = pd.DataFrame({"y": pd.Categorical(list("abab"), list("ba"), True), "x": [1, 2, 3, 5]})
    design = build_design("y ~ x", data, "cumulative")
    as_older_files_load = replace(design, data=data.assign(y=data.y.cat.as_unordered()))
    again = build_design("y ~ x", as_older_files_load.copy_of_data(), "cumulative")
    assert again.family.levels == ("b", "a")
