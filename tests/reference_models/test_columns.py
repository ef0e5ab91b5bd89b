import numpy as np
import pandas as pd
import pytest

import projsel as ps
from projsel.design import build_design
from projsel.reference_models.columns import prior_columns
from tests.references import dense_columns, simulated

DATA = simulated(200).assign(year=lambda d: 2015 + d.index % 10)


@pytest.mark.parametrize(
    "terms", ["year * f * x", "year + I(year^2)", "poly(year, 2, raw=TRUE)", "0 + year + f"]
)
def test_columns_keep_their_span_and_are_far_from_collinear(terms):
    design = build_design(f"y ~ {terms}", DATA)
    columns, back = prior_columns(design)
    np.testing.assert_allclose(dense_columns(design) @ back, columns, atol=1e-6)
    assert np.linalg.cond(columns) < 5


def test_an_interaction_with_an_uncentred_predictor_is_found():
    data = DATA.assign(y=DATA.u + 0.5 * (DATA.year - 2020) * (DATA.f == "b"))
    ref = ps.fit_reference("y ~ year * f", data, draws=300, tune=200, seed=1)
    expected = ps.fit_mixed("y ~ year * f", data).summary().loc["year:f[b]"]
    found = pd.Series(ref.idata["posterior"]["year:f[b]"].to_numpy().ravel())
    assert found.mean() == pytest.approx(expected.estimate, abs=expected.se)
