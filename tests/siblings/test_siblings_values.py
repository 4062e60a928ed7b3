"""The numbers of sibling models: by hand, by enumeration, and from R."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from in_r import run_r
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from sibling_data import deaths, mle, outcome, pairs, population, read

import bayesfert as bf
from bayesfert.comparisons.siblings.likelihood import conditional_logit

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")

#: The exposed child alone has the event in six pairs, and the other alone in two. The rest say nothing.
PAIRS = [[(1, 1), (0, 0)]] * 6 + [[(1, 0), (0, 1)]] * 2 + [[(1, 1), (0, 1)], [(1, 0), (0, 0)], [(1, 1)]]
FORMULA = "steps(mother_age, [22, 26], ref=22) + C(order, top=4) + school * x + sex"
R_FORMULA = "I(age < 22) + I(age >= 26) + factor(pmin(order, 4)) + x + sex + I(x * (school == 'further'))"


def result_of(code, table, *packages):
    """Run R on the table ``d``, and return the table ``result``."""
    printed = run_r(f"d <- read.csv('d.csv'); {code}; write.csv(result, stdout())", *packages, d=table)
    return pd.read_csv(io.StringIO(printed), index_col=0)


def children(women, births):
    table = births.merge(women, on="woman_id", suffixes=("", "_mother"))
    order = table.groupby("woman_id").cumcount() + 1
    return table.assign(age=table["birth_date"] - table["birth_date_mother"], order=order)


def assert_as_clogit(fit, table, formula):
    theirs = result_of(
        f"m <- clogit({formula} + strata(woman_id), d, method = 'exact');"
        "result <- data.frame(b = coef(m), se = sqrt(diag(vcov(m))), ll = m$loglik[2])",
        table,
        "survival",
    )
    assert_allclose(fit.summary()["estimate"], theirs["b"], atol=1e-5)
    assert_allclose(fit.summary()["sd"], theirs["se"], rtol=1e-3)
    assert fit.run["log_likelihood"] == pytest.approx(theirs["ll"].iloc[0], abs=1e-6)


def test_matched_pairs_give_the_ratio_of_the_discordant():
    fit = mle(outcome("x", "y"), pairs(PAIRS))
    (row,) = fit.summary().itertuples()
    assert row.estimate == pytest.approx(np.log(6 / 2), abs=1e-4)
    assert row.sd == pytest.approx(np.sqrt(1 / 6 + 1 / 2), abs=1e-4)
    assert fit.run["log_likelihood"] == pytest.approx(6 * np.log(3 / 4) + 2 * np.log(1 / 4))
    assert fit.run["sibships"] == {
        "two_or_more": 10,
        "informative": 8,
        "children": 16,
        "children_left_out": 0,
    }


def test_the_linear_model_of_pairs_is_their_mean_difference():
    summary = mle(outcome("x", "y"), pairs(PAIRS), linear=True).summary()
    differences = np.array([1] * 6 + [-1] * 2 + [0] * 2)
    assert list(summary["term"]) == ["x", "sigma"]
    assert_allclose(summary["estimate"], [0.4, differences.std() / np.sqrt(2)], rtol=1e-5)
    assert summary["sd"][0] == pytest.approx(differences.std() / np.sqrt(10), rel=1e-4)


def test_the_recursion_equals_the_sum_over_all_sets():
    rng = np.random.default_rng(1)
    shapes = [(size, events) for size in (9, 2, 5) for events in rng.permutation(np.arange(1, size))]
    outcomes = [rng.permutation(np.arange(size) < events).astype(float) for size, events in shapes]
    predictors = [500 + rng.normal(0, 5, size) for size, _ in shapes]
    value, residuals = 0.0, []
    for (size, events), y, eta in zip(shapes, outcomes, predictors, strict=True):
        sets = np.array([np.isin(range(size), chosen) for chosen in combinations(range(size), events)])
        total = logsumexp(sets @ eta)
        value += y @ eta - total
        residuals += list(y - np.exp(sets @ eta - total) @ sets)
    offsets = np.cumsum([0, *(size for size, _ in shapes)])
    ours = conditional_logit(np.concatenate(predictors), np.concatenate(outcomes), offsets)
    assert ours[0] == pytest.approx(value)
    assert_allclose(ours[1], residuals, atol=1e-9)


@pytest.mark.parametrize("model", [deaths(FORMULA), outcome(FORMULA), outcome(FORMULA, family="probit")])
def test_conditional_logit_equals_r(model):
    tables = population()
    assert_as_clogit(mle(model, read(*tables)), children(*tables), f"ill ~ {R_FORMULA}")


def test_skelleftea_equals_r(data_folder):
    histories = bf.read_histories(data_folder / "skelleftea")
    table = children(histories.women, histories.births)
    table["dead"] = table["death_date"] - table["birth_date"] <= 1 + 1e-9
    table = table[table["dead"] | (table["end_date"] - table["birth_date"] >= 1 - 1e-9)]
    table = table.assign(dead=table["dead"].astype(int), other=(table["sex"].cat.codes == 1).astype(int))
    model = deaths("steps(child_age, [1/12]) + mother_age + I(mother_age**2) + sex", family="hazard")
    assert_as_clogit(mle(model, histories), table, "dead ~ age + I(age^2) + other")


@pytest.mark.parametrize(
    ("model", "column"), [(outcome(FORMULA, "grams", "gaussian"), "grams"), (deaths(FORMULA), "ill")]
)
def test_the_linear_model_equals_lm_with_mother_dummies(model, column):
    tables = population(200)
    ours = mle(model, read(*tables), linear=True).summary()
    theirs = result_of(
        f"m <- lm({column} ~ {R_FORMULA} + factor(woman_id), d); s <- summary(m);"
        "own <- coef(s)[2:9, ];"
        "result <- data.frame(b = own[, 1], se = own[, 2], sigma = s$sigma, df = m$df.residual)",
        children(*tables),
    )
    # Maximum likelihood does not take the eight coefficients off the degrees of freedom.
    shrink = np.sqrt(theirs["df"] / (theirs["df"] + 8))
    assert_allclose(ours["estimate"], [*theirs["b"], (theirs["sigma"] * shrink).iloc[0]], rtol=1e-4)
    assert_allclose(ours["sd"][:-1], theirs["se"] * shrink, rtol=1e-4)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_posterior_equals_one_worked_on_a_grid(method):
    model = outcome("x", "y").replace(
        priors={"child.x": "normal(0.5, 0.7)", "child.Intercept": "normal(0, 1)"}
    )
    fit = mle(model, pairs(PAIRS), method=method, chains=2, draws=2000)
    grid = np.linspace(-6, 8, 4001)
    weights = stats.norm.pdf(grid, 0.5, 0.7) * np.exp(6 * grid) / (1 + np.exp(grid)) ** 8
    mean = np.average(grid, weights=weights)
    (row,) = fit.summary().itertuples()
    assert fit.converged
    assert row.estimate == pytest.approx(mean, abs=0.04)
    assert row.sd == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=0.06)
    assert list(fit.priors["prior"]) == ["normal(0.5, 0.7)"]


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.parametrize("options", [{}, {"column": "grams", "family": "gaussian"}])
def test_default_priors_leave_the_estimates_to_the_data(method, options):
    # A calendar year in an interaction is far from zero, which a careless prior would punish.
    model, histories = outcome("(sex + school) * birth_year + x", **options), read(*population(400))
    best, ours = mle(model, histories).summary(), mle(model, histories, method=method, chains=2).summary()
    assert_allclose((ours["estimate"] - best["estimate"]) / best["sd"], 0, atol=0.25)
    assert_allclose(ours["sd"], best["sd"], rtol=0.12)
