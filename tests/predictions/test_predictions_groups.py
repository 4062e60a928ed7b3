"""Predictions, checks and each group's effects, for a model with a level. A normal outcome has them in closed form."""

import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import multivariate_normal

import bayesfert as bf
from bayesfert.predictions.scenarios import swapped_processes

LEVELS = bf.Effects(levels={"local": "village"})
MODEL = bf.Model(
    p=bf.ChildOutcome(outcome="kilos", family="gaussian", effect=["own", "local"]), effects=LEVELS
)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.BayesfertWarning)
        return function(*arguments, **options)


@pytest.fixture(scope="module")
def histories():
    """Sixty villages of 2 to 13 women, with two children each."""
    rng, village = np.random.default_rng(5), np.repeat(np.arange(60), 2 + np.arange(60) % 12)
    effect = (rng.normal(0, 0.8, 60)[village] + rng.normal(0, 0.5, len(village))).repeat(2)
    women = pd.DataFrame({"woman_id": range(len(village)), "birth_date": 1970.0, "end_date": 2010.0})
    births = pd.DataFrame(
        {"woman_id": women["woman_id"].repeat(2), "birth_date": [1995.2, 1998.2] * len(village)}
    )
    births["kilos"] = 3 + effect + rng.normal(0, 0.6, len(effect))
    births["ill"] = 1.0 * (rng.logistic(size=len(effect)) < 2 * effect - 2)
    return bf.read_histories(women=women.assign(village=village + 100), births=births, dates="decimal")


@pytest.fixture(scope="module")
def fit(histories):
    return MODEL.fit(histories, method="mle", seed=1, progress=False)


def at_the_estimates(fit):
    fixed = bf.Fit(
        fit.model,
        fit.parameters,
        np.zeros_like(fit.draws) + fit.summary()["estimate"].to_numpy(),
        {},
        fit.run,
    )
    return (
        fixed,
        *fit.summary().set_index("level")["estimate"][["local", "own"]],
        *fit.summary()["estimate"][:2],
    )


def villages(histories, local, own, sigma):
    """Each village's outcomes, the design of its effects, their prior covariance, and that of the outcomes."""
    for _, kilos in histories.births["kilos"].groupby(histories.women["village"].to_numpy().repeat(2)):
        design = np.column_stack([np.ones(len(kilos)), np.eye(len(kilos) // 2).repeat(2, axis=0)])
        prior = np.diag([local**2, *[own**2] * (len(kilos) // 2)])
        yield kilos.to_numpy(), design, prior, design @ prior @ design.T + sigma**2 * np.eye(len(kilos))


def test_the_effects_of_groups_and_of_women_in_closed_form(fit, histories):
    fixed, local, own, mean, sigma = at_the_estimates(fit)
    found = []
    for kilos, design, prior, total in villages(histories, local, own, sigma):
        gain = prior @ design.T @ np.linalg.inv(total)
        found.append(np.column_stack([gain @ (kilos - mean), np.diag(prior - gain @ design @ prior) ** 0.5]))
    groups, women = bf.group_effects(fixed, histories, draws=10), bf.woman_effects(fixed, histories, draws=10)
    assert list(groups["group"]) == list(range(100, 160)) and list(groups["women"][:3]) == [2, 3, 4]
    assert_allclose(groups[["estimate", "sd"]], [each[0] for each in found], atol=2e-3)
    # One woman lies so far out that the fit's grid, which is good to 0.02 in all, barely reaches her.
    assert_allclose(women[["estimate", "sd"]], np.vstack([each[1:] for each in found]), atol=5e-3)
    assert len(bf.plot_group_effects(groups).lines[1].get_xdata()) == 60

    named = bf.predict(fixed, histories, group=111, progress=False).summary.iloc[0]
    assert named["estimate"] == pytest.approx(mean + found[11][0, 0], abs=0.01)
    assert named["upper"] - named["lower"] == pytest.approx(3.92 * found[11][0, 1], rel=0.15)


def test_the_shares_of_the_variance(fit):
    _, local, own, _, sigma = at_the_estimates(fit)
    shares, variances = bf.variance_shares(fit), np.square([local, own, sigma])
    assert list(shares["between"]) == ["village", "women", "events"]
    assert_allclose(shares["estimate"], variances / variances.sum())
    assert (shares["lower"] < shares["estimate"]).all() and (shares["estimate"] < shares["upper"]).all()
    failed = bf.Fit(fit.model, fit.parameters, fit.draws, {}, fit.run | {"converged": False})
    with pytest.warns(bf.BayesfertWarning, match="did not pass its checks"):
        bf.variance_shares(failed)


def test_a_typical_and_an_average_group(histories):
    model = MODEL.update("p", outcome="ill", family="logit")
    fixed, local, own, level, _ = at_the_estimates(
        quietly(model.fit, histories, method="mle", progress=False)
    )
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    cases = [({}, np.hypot(local, own)), ({"group": "typical"}, own), ({"effects": "zero"}, 0)]
    for options, sd in (*cases, ({"effects": "zero", "group": "average"}, local)):
        found = bf.predict(fixed, histories, progress=False, **options).summary["estimate"].iloc[0]
        assert found == pytest.approx(1000 * weights @ expit(level + sd * z) / weights.sum(), abs=2.5)
    assert bf.predict(fixed, progress=False).summary["estimate"].iloc[0] == pytest.approx(1000 * expit(level))
    with pytest.raises(bf.InputError, match="There is no village 17"):
        bf.predict(fixed, histories, group=17)


def test_simulated_women_share_their_groups_effect(fit, histories):
    table = fit.summary().assign(estimate=[0.0, 1e-9, 1.0, 1e-9])
    drawn = MODEL.simulate(histories, table, seed=1).births["kilos"]
    by_village = drawn.groupby(histories.women["village"].to_numpy().repeat(2))
    assert by_village.std().max() < 1e-6 and 0.75 < by_village.mean().std() < 1.25


def test_the_check_sees_the_spread_between_groups(fit, histories):
    narrow = bf.Fit(fit.model, fit.parameters, fit.draws * [1, 1, 0.2, 1], {}, fit.run)
    for own, missed in ((fit, False), (narrow, True)):
        table = bf.check_posterior(own, histories, draws=40, seed=1).table
        assert table.set_index("statistic").loc["p_groups", "missed"] == missed


def test_whole_groups_are_left_out(fit, histories):
    fixed, local, own, mean, sigma = at_the_estimates(fit)
    exact = [
        multivariate_normal.logpdf(y - mean, cov=total)
        for y, *_, total in villages(histories, local, own, sigma)
    ]
    idata = replace(fixed, draws=fixed.draws[:, :2]).to_arviz(histories, draws=2, seed=1)
    assert_allclose(idata["log_likelihood"]["events"][0, 0], exact, atol=5e-3)
    flat = MODEL.replace(p=MODEL.processes["p"].copy(update={"effect": "own"}), effects=bf.Effects())
    fits = {"women": flat.fit(histories, method="mle", seed=1, progress=False), "villages": fit}
    table = quietly(bf.compare_loo, fits, histories, draws=200)
    assert (
        list(table.index) == ["villages", "women"] and table["elpd_diff"].iloc[1] < -3 * table["dse"].iloc[1]
    )
    assert table["elpd"].iloc[0] == pytest.approx(sum(exact) - 4, abs=2)
    assert isinstance(quietly(bf.loo, fit, histories, draws=100), az.ELPDData)


def test_tables_and_the_report_name_the_level(fit, histories, tmp_path):
    assert "60 groups by village" in str(fit) and "Standard deviation among groups (village)" in str(fit)
    assert "Groups" in str(bf.table(fit)) and "Woman-level" not in str(bf.table(fit))
    fit.report(tmp_path / "report.html", histories)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "60 groups, by village" in page and "between groups" in page
    assert "the spread by village" in page


def test_the_priors_of_both_levels_can_be_varied(histories):
    table = bf.prior_sensitivity(
        quietly(MODEL.fit, histories, method="laplace", draws=250, seed=1, progress=False)
    ).table
    narrower = table[table["change"] == "narrower priors on sds"].set_index("level")["shift"]
    assert -0.5 < narrower["local"] < -0.02


def test_another_fits_coefficients_include_its_groups_effects():
    model = bf.Model(births=bf.Birth(effect="local"), effects=LEVELS)
    assert swapped_processes(model, model, None) == ["births", "effects"]
