import numpy as np
import pandas as pd
import pytest

from projsel.design import build_design
from projsel.errors import InputError
from tests.design.sample import sample

DATA = sample()
FORMULA = "y ~ f + C(k) + s(x) + ns(z, 3) + (1 | g)"
DESIGN = build_design(FORMULA, DATA)


def test_levels_are_matched_by_name():
    new = DATA[DATA.f != "a"].astype({"g": float, "k": float})
    new["f"] = pd.Categorical(new.f, ["q", "c", "b"])
    for term in DESIGN.terms:
        np.testing.assert_allclose(DESIGN.matrix(term, new), DESIGN.matrix(term)[new.index])
    np.testing.assert_array_equal(DESIGN.codes(DESIGN.terms[-1], new), new.g)


def test_unseen_levels():
    assert list(DESIGN.codes(DESIGN.terms[-1], pd.DataFrame({"g": [99, 3, 99]}))) == [8, 3, 8]
    with pytest.raises(InputError, match="not seen: 'q'"):
        DESIGN.matrix(DESIGN.by_label["f"], DATA.assign(f="q"))


@pytest.mark.parametrize("label", ["s(x)", "ns(z, 3)"])
def test_splines_extend_linearly(label):
    far = DESIGN.matrix(DESIGN.by_label[label], pd.DataFrame({"x": [5, 6, 7], "z": [5, 6, 7]}))
    np.testing.assert_allclose(np.diff(far, 2, axis=0), 0, atol=1e-10)
    assert np.abs(np.diff(far, axis=0)).max() > 0.01


def test_polars():
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(DATA.to_dict("list")).with_columns(pl.col("f").cast(pl.Categorical))
    for frame in (data, data.lazy()):
        design = build_design(FORMULA, frame)
        for ours, theirs in zip(design.terms, DESIGN.terms, strict=True):
            np.testing.assert_allclose(design.matrix(ours), DESIGN.matrix(theirs))
