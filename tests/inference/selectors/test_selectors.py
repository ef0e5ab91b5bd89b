"""The selectors against one fit at a time, statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import Lasso

import projsel as ps
from projsel.design import build_design
from projsel.inference.selectors import as_selector, candidate_models
from projsel.inference.selectors.scoring import Batch
from projsel.mixed import fit_layout, lay_out

N = 60
DRAW = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "bernoulli": lambda rng, eta: rng.random(eta.shape) < 1 / (1 + np.exp(-2 * eta)),
    "gamma": lambda rng, eta: rng.gamma(2, np.exp(eta) / 2),
    "negative_binomial": lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta))),
}


def case(family="gaussian", count=12):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["a", "b", "c"])
    data = data.assign(g=np.arange(N) % 6, f=rng.choice(list("uvw"), N), w=1 + np.arange(N) % 2)
    eta = 0.4 * data.a + 0.2 * data.b + 0.3 * rng.normal(size=6)[data.g]
    responses = DRAW[family](rng, np.tile(eta, (count, 1))).astype(float)
    return data.assign(y=responses[0]), responses


@pytest.mark.parametrize(
    ("formula", "family", "criterion", "count"),
    [
        ("y ~ a * b + f", "gaussian", "aic", 12),
        ("y | weights(w) ~ 0 + a + b + offset(c / 5)", "gaussian", "bic", 12),
        ("y ~ a + b + (a | g)", "gaussian", "aic", 8),
        ("y ~ s(a) + b + (1 | g)", "gaussian", "caic", 8),
        ("y ~ a + b + f + offset(c / 5)", "poisson", "aic", 12),
        ("y ~ a + b + c", "bernoulli", "bic", 12),
        ("y ~ a + b", "gamma", "aic", 3),
        ("y ~ b", "negative_binomial", "aic", 2),
        ("y ~ b + (1 | g)", "poisson", "caic", 3),
    ],
)
def test_best_subset_has_the_least_criterion(formula, family, criterion, count):
    data, responses = case(family, count)
    selector = ps.selectors.best_subset(formula, data, family, criterion=criterion)
    batch = Batch(selector._design, responses)
    layouts = [lay_out(selector._design, model) for model in selector.candidates]
    values = np.array([[getattr(fit_layout(m, y), criterion) for y in responses] for m in layouts])
    ours = [selector._score(model, batch, np.arange(count)) for model in selector.candidates]
    np.testing.assert_allclose(ours, values, atol=1e-3)
    best = np.argmax(values <= values.min(axis=0) + selector._tie, axis=0)
    assert selector.select_many(responses) == [selector.candidates[place] for place in best]
    assert selector.fit(responses[1]).terms == list(selector(responses[1]))


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_stepwise_follows_statsmodels(direction):
    data, responses = case(count=6)
    selector = ps.selectors.stepwise("y ~ a + b + c + f", data, direction=direction)
    for y, chosen in zip(responses, selector.select_many(responses), strict=True):
        model = set() if direction == "forward" else set("abcf")

        def aic(terms, y=y):
            return smf.ols(f"y ~ {' + '.join(['1', *terms])}", data.assign(y=y)).fit().aic

        while True:
            moves = set("abcf") - model if direction == "forward" else model
            if (best := min([model, *(model ^ {term} for term in moves)], key=aic)) == model:
                break
            model = best
        assert set(chosen) == model


def test_stepwise_takes_a_fixed_number_of_steps_and_finds_a_u_shape():
    data, responses = case()
    selector = ps.selectors.stepwise("y ~ a + b + c", data, n_steps=2, keep="c")
    assert set(selector.select_many(responses)) == {("a", "b", "c")}
    data = data.assign(c=np.linspace(-2, 2, N), y=np.linspace(-2, 2, N) ** 2 + data.b / 10)
    assert ps.selectors.stepwise("y ~ s(c)", data)() == ("c", "s(c)")


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", "gamma"])
def test_p_values_are_those_of_statsmodels(family):
    data, responses = case(family, 1)
    kinds = {
        "gaussian": sm.families.Gaussian(),
        "poisson": sm.families.Poisson(),
        "bernoulli": sm.families.Binomial(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }
    model = smf.glm("y ~ f + a + b", data, family=kinds[family])
    theirs = model.fit(use_t=family in ("gaussian", "gamma"), tol=1e-13)
    expected = theirs.wald_test_terms(scalar=True).table.pvalue[["f", "a", "b"]].astype(float)
    link = "log" if family == "gamma" else None
    selector = ps.selectors.screening("y ~ f + a + b", data, family, link=link, alpha=0.2)
    batch, labels = Batch(selector._design, responses), ["f", "a", "b"]
    ours = selector._p_values(tuple(labels), labels, batch, np.arange(1))
    np.testing.assert_allclose(ours[:, 0], expected, rtol=1e-4)
    assert selector() == tuple(expected.index[expected <= 0.2])


def test_separate_screening_and_backward_elimination_follow_statsmodels():
    data, responses = case(count=6)
    separate = ps.selectors.screening("y ~ a + b + c", data, tests="separate", alpha=0.2)
    backward = ps.selectors.backward_elimination("y ~ a + b + c", data, alpha=0.2)
    for y in responses:

        def p_values(terms, y=y):
            return sm.OLS(y, sm.add_constant(data[terms])).fit().pvalues[terms]

        assert separate(y) == tuple(term for term in "abc" if p_values([term]).item() <= 0.2)
        model = list("abc")
        while model and (found := p_values(model)).max() > 0.2:
            model.remove(found.idxmax())
        assert backward(y) == tuple(model)


def test_group_terms_are_eliminated_only_on_request():
    data, _ = case()
    data = data.assign(h=np.arange(N) // 6, y=data.y + 3 * (data.g % 2))
    data["y"] -= data.groupby("h").y.transform("mean")
    formula = "y ~ (1 | g) + (1 | h)"
    assert ps.selectors.backward_elimination(formula, data)() == ("(1 | g)", "(1 | h)")
    assert ps.selectors.backward_elimination(formula, data, group_alpha=0.1)() == ("(1 | g)",)


def test_lasso_agrees_with_scikit_learn_and_statsmodels():
    data, responses = case()
    x = data[["a", "b", "c"]].apply(lambda column: (column - column.mean()) / column.std(ddof=0))
    selector = ps.selectors.lasso("y ~ a + b + c", data, penalty=0.15)
    theirs = Lasso(0.15, tol=1e-12).fit(x, responses.T).coef_
    ours = selector._coefficients(Batch(selector._design, responses))[:, 1:]
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert selector.select_many(responses) == [tuple(x.columns[row != 0]) for row in theirs]

    data, responses = case("poisson", 2)
    selector = ps.selectors.lasso("y ~ a + b + c", data, "poisson", penalty=0.1, keep="c")
    for y, ours in zip(
        responses, selector._coefficients(Batch(selector._design, responses)), strict=True
    ):
        model = sm.GLM(y, sm.add_constant(x), sm.families.Poisson())
        theirs = model.fit_regularized(alpha=np.array([0, 0.1, 0.1, 0]), cnvrg_tol=1e-10).params
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("name", ["aic", "caic", "forward", "backward", "screening", "lasso"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_choice_does_not_depend_on_the_responses_beside_it(name, family):
    data, responses = case(family, 20)
    if family == "bernoulli":
        responses[1], responses[2] = data.a > 0, 0.0  # separated, and constant
    groups = " + (1 | g)" * (family == "gaussian" and name != "lasso")
    selector = as_selector(name, build_design(f"y ~ a + b + c{groups}", data, family), keep="c")
    chosen = selector.select_many(responses)
    assert chosen == [selector(y) for y in responses]
    assert len(set(chosen)) > 1
    assert set(chosen) <= set(selector.candidates)
    assert all("c" in model for model in selector.candidates)


def test_model_sets():
    design = build_design("y ~ s(a) + (a | g)", case()[0])
    assert len(candidate_models(design)) == 8
    assert candidate_models(design, keep="(a | g)") == [
        ("a", "(1 | g)", "(a | g)"),
        ("a", "s(a)", "(1 | g)", "(a | g)"),
    ]
    listed = candidate_models(design, ["y ~ 1", "y ~ s(a)", "(a|g) + a", ["(1|g)"], []])
    assert listed == [(), ("a", "s(a)"), ("a", "(1 | g)", "(a | g)"), ("(1 | g)",)]


def test_a_function_answers_in_the_order_of_the_design():
    design = build_design("y ~ a + b + c", case()[0])
    assert as_selector(lambda y: {"c", "a"}, design, keep="b")() == ("a", "b", "c")
    with pytest.raises(ps.InputError, match="labels of terms"):
        as_selector(lambda y: [0, 1], design)()
    with pytest.raises(ps.InputError, match="not in candidates"):
        as_selector(lambda y: ["a"], design, candidates=[["b"]])()


def test_bad_input_is_refused():
    data, make = case()[0], ps.selectors
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 41))).add_prefix("x")
    assert make.stepwise("x0 ~ .", wide).candidates is None
    for message, call in {
        "too many to enumerate": lambda: make.best_subset("x0 ~ .", wide),
        "criterion": lambda: make.best_subset("y ~ a", data, criterion="dic"),
        "REML likelihoods": lambda: make.best_subset("y ~ a", data, method="REML"),
        "no term 'z'": lambda: make.best_subset("y ~ a", data, keep="z"),
        "fixed terms only": lambda: make.lasso("y ~ a + (1 | g)", data),
        "penalty": lambda: make.lasso("y ~ a", data, penalty=-1),
        "alpha": lambda: make.screening("y ~ a", data, alpha=5),
        "cannot be tested": lambda: make.screening("x0 ~ .", wide[:20])(),
        "shape": lambda: make.stepwise("y ~ a", data)(np.ones(3)),
        "missing or infinite": lambda: make.stepwise("y ~ a", data)(np.full(N, np.nan)),
    }.items():
        with pytest.raises(ps.InputError, match=message):
            call()


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 0.0])
def test_the_lasso_meets_its_optimality_conditions_among_collinear_columns(gap):
    data, responses = case()
    data = data.assign(d=data.a - data.b + gap * np.cos(np.arange(N)))
    selector = ps.selectors.lasso("y ~ a + b + c + d", data, penalty=1e-5)
    found = selector._coefficients(Batch(selector._design, responses))
    pulls = ((responses - found @ selector._columns) @ selector._columns.T / N)[:, 1:] / 1e-5
    assert np.abs(pulls).max() < 1.01
    active = found[:, 1:] != 0
    np.testing.assert_allclose(pulls[active], np.sign(found[:, 1:][active]), atol=0.01)
