"""Pooled imputations and joint tests, against the textbook's formulas on a linear model."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesfert as bf

MODEL = bf.Model(p=bf.WomanOutcome(outcome="y", family="gaussian", formula="group + x"))
pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


def imputation(number):
    """The same women each time, of whom a third have other values of x and of the group."""
    rng, other = np.random.default_rng(0), np.random.default_rng(number + 1)
    x, group = rng.normal(size=150), rng.integers(3, size=150)
    y = 0.5 * x + 0.3 * (group == 1) + rng.normal(size=150)
    x[:50], group[:50] = other.normal(size=50), other.integers(3, size=50)
    return pd.DataFrame({"woman_id": range(150), "y": y, "x": x, "group": np.array([*"abc"])[group]})


def fitted(women, method="mle", model=MODEL):
    return model.fit(bf.read_histories(women=women), method=method, seed=1, cores=1, progress=False)


def least_squares(women):
    design = np.column_stack([np.ones(len(women)), women.group == "b", women.group == "c", women.x])
    beta, (squares,), *_ = np.linalg.lstsq(design, women.y, rcond=None)
    return beta, squares / len(women) * np.linalg.inv(design.T @ design)


@pytest.fixture(scope="module")
def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.BayesfertWarning)
        return [fitted(imputation(number)) for number in range(5)]


def test_maximum_likelihood_follows_rubins_rules(fits, tmp_path):
    estimates, covariances = map(
        np.array, zip(*(least_squares(imputation(n)) for n in range(5)), strict=True)
    )
    mean, within, between = estimates.mean(axis=0), covariances.mean(axis=0), np.cov(estimates.T)
    sd = np.sqrt(np.diag(within + 1.2 * between))
    freedom = 4 * (1 + np.diag(within) / (1.2 * np.diag(between))) ** 2
    with pytest.warns(bf.BayesfertWarning, match="only 5 imputations"):
        pooled = bf.pool(fits)
    pooled.save(tmp_path / "fit.nc")
    pooled = bf.Fit.load(tmp_path / "fit.nc")
    expected = np.column_stack([mean, sd, mean + stats.t.ppf(0.975, freedom) * sd])
    assert_allclose(pooled.summary()[["estimate", "sd", "upper"]][:4], expected, atol=3e-4)
    assert_allclose(pooled.draws.std(axis=(0, 1))[:4], sd, rtol=0.002)
    assert pooled.converged and "5 imputations, pooled by Rubin's rules" in str(pooled)

    curve = pooled.curve("p", "x", anchor=0, at=[1])
    assert_allclose(curve[["estimate", "upper"]], expected[3:, ::2], atol=3e-4)

    increase = 1.2 * np.trace(between[1:3, 1:3] @ np.linalg.inv(within[1:3, 1:3])) / 2
    d1 = mean[1:3] @ np.linalg.solve(within[1:3, 1:3], mean[1:3]) / 2 / (1 + increase)
    assert pooled.test("p.group").p_value == pytest.approx(
        stats.f.sf(d1, 2, 4 + 4 * (1 + 0.75 / increase) ** 2), rel=0.01
    )
    with pytest.raises(bf.InputError, match="each imputation's own fit"):
        bf.loo(pooled, bf.read_histories(women=imputation(0)))


def test_posteriors_are_mixed_in_equal_shares(tmp_path):
    one, other = (fitted(imputation(number), "nuts") for number in range(2))
    pooled = bf.pool([one, replace(other, draws=np.tile(other.draws, (1, 2, 1)))])
    assert_allclose(pooled.summary().estimate, (one.summary().estimate + other.summary().estimate) / 2)
    assert_allclose(pooled.summary().sd, np.concatenate([one.draws, other.draws]).std(axis=(0, 1)), rtol=1e-3)
    pooled.report(tmp_path / "report.html")
    assert "2 imputations" in (tmp_path / "report.html").read_text() and "Intercept" in str(bf.table(pooled))


def test_one_failed_fit_fails_the_pool(fits):
    failed = replace(fits[1], run=fits[1].run | {"converged": False, "verdict": "It is stuck."})
    pooled = bf.pool([fits[0], failed])
    assert not pooled.converged and "Fit 2 says: It is stuck." in pooled.verdict
    assert "seem not to differ" in bf.pool([fits[0], fits[0]]).run["warnings"][-1]


def test_fits_that_differ_are_refused(fits):
    women = imputation(0)
    for other, message in (
        (fitted(women, model=MODEL.update("p", formula="x")), "different models"),
        (fitted(women[:100]), "150 and 100 women"),
        (fitted(women.replace({"group": {"a": "A"}})), r"different groups or columns \(p group"),
        (replace(fits[0], run=fits[0].run | {"method": "nuts"}), "different methods"),
        ("fit.nc", "two or more fits"),
    ):
        with pytest.raises(bf.InputError, match=message):
            bf.pool([fits[0], other])


def test_a_joint_test_is_walds(fits):
    beta, covariance = least_squares(imputation(0))
    statistic, found = beta[1:3] @ np.linalg.solve(covariance[1:3, 1:3], beta[1:3]), fits[0].test("p.group")
    assert (found.statistic, found.df, found.p_value) == pytest.approx(
        (statistic, 2, stats.chi2.sf(statistic, 2)), rel=0.005
    )
    for key, message in (("p.groups", "p.group"), ("p.sigma", "no set of free coefficients")):
        with pytest.raises(bf.InputError, match=message):
            fits[0].test(key)
    choice = fitted(
        imputation(0), model=bf.Model(p=bf.WomanOutcome(outcome="group", family="multinomial", formula="x"))
    )
    ratio = choice.curve("p.c", "x", at=[0, 1]).estimate[1]
    assert np.log(ratio) == pytest.approx(choice.summary().set_index("term").estimate["c:x"])
    assert (choice.test("p.x").df, choice.test("p.b:x").df) == (2, 1)
    table = bf.table(choice, terms="x")
    assert "b: X" in str(table) and "In P, each category is compared with a." in table.notes
