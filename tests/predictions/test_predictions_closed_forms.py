"""Predictions against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.special import expit

import bayesfert as bf
from bayesfert.predictions.intervals import Pairs
from bayesfert.siblings import fit_siblings

QUICK = {"draws": 40, "size": 300, "progress": False}
ENDS = ["lower", "upper"]


def rows(prediction, measure="prediction", level=""):
    table = prediction.summary
    return table[(table["measure"] == measure) & (table["level"] == level)].set_index("quantity")


def known(make, model, histories, *truth):
    """A fit that is sure of these values, which are in the order of its summary."""
    return make.with_draws(make.fitted(model, histories), list(truth))


def test_a_typical_woman_matches_the_closed_form(two_steps):
    result = bf.predict(two_steps[0], values={"wage": 0}, age=30, **QUICK)
    found, none = rows(result), np.exp(-1.5)
    two = 1 - none - (none - np.exp(-3))

    def waited(time):
        return integrate.quad(lambda t: 0.2 * np.exp(-0.2 * t) * (1 - np.exp(-0.1 * (15 - t))), 0, time)[0]

    expected = {
        "children": 1 - none + two,
        "progression 0 to 1": 1 - none,
        "progression 1 to 2": two / (1 - none),
        "median age at first birth": 15 - np.log((1 + none) / 2) / 0.1,
        "median interval 1 to 2": optimize.brentq(lambda t: waited(t) - two / 2, 0, 15),
    }
    assert found.index.tolist() == list(expected)
    assert (abs(found["estimate"] - pd.Series(expected)) < 3 * found["mc_error"]).all()
    assert (found["mc_error"] < 0.02 * found["estimate"]).all()
    # The fit is certain, so no width may come from the simulation.
    assert (found["upper"] - found["lower"]).max() < 1e-6
    assert "For one woman, with wage = 0." in repr(result)


@pytest.mark.parametrize("sd", [0.3, 0.02])
def test_intervals_are_the_posteriors_however_narrow(two_steps, make, sd):
    fit = make.with_draws(two_steps[0], [np.log(0.1), -0.5, np.log(0.2)], [sd, 1e-9, 1e-9])
    result = bf.predict(fit, values={"wage": 0}, age=25, size=300, seed=3, progress=False)
    # At the narrower sd, the noise of one draw's 300 women is four times the posterior's spread.
    row = rows(result).loc["progression 0 to 1"]
    lower, upper = 1 - np.exp(-np.exp([-1.96 * sd, 1.96 * sd]))
    assert row["upper"] - row["lower"] == pytest.approx(upper - lower, rel=0.2)
    assert row[ENDS].tolist() == pytest.approx(
        [lower, upper], abs=0.15 * (upper - lower) + 2 * row["mc_error"]
    )


def test_noise_is_taken_out_of_the_gaps_and_named_where_it_dominates():
    rng = np.random.default_rng(1)
    halves = rng.normal(size=(20_000, 1, 2)) + rng.normal(size=(20_000, 2, 2)) * [1, 10]
    gaps = np.concatenate([halves.mean(axis=1, keepdims=True), halves], axis=1)
    table = Pairs(np.array([5.0, 5.0]), np.array([gaps, 0 * gaps])).summary()
    assert table.loc[0, ENDS].tolist() == pytest.approx([5 - 1.96, 5 + 1.96], abs=0.08)
    assert table["rough"].tolist() == [False, True]


def test_a_population_and_a_contrast(two_steps):
    share = 1 - np.exp(-1.5 * np.exp([0, -1]))
    average = rows(bf.predict(*two_steps, age=30, **QUICK))["estimate"]
    assert average["progression 0 to 1"] == pytest.approx(share.mean(), abs=0.012)
    result = bf.predict(*two_steps, contrast={"wage": [0, 2]}, age=30, **QUICK)
    for measure, expected in (("difference", share[1] - share[0]), ("ratio", share[1] / share[0])):
        found = rows(result, measure, "2").loc["progression 0 to 1"]
        assert found["estimate"] == pytest.approx(expected, abs=0.015)
    assert "Differences from 0" in repr(result)


def test_averages_follow_the_weights_only_if_the_fit_did(two_steps):
    fit, histories = two_steps
    histories = replace(histories, women=histories.women.eval("weight = 1 + 4 * wage").assign(cluster=1.0))
    weighted = bf.Fit(
        fit.model.replace(survey=bf.Survey(weights=True)), fit.parameters, fit.draws, {}, fit.run
    )
    none, few = np.exp(-1.5 * np.exp([0, -1])), {"draws": 10, "size": 600, "progress": False}
    for own, expected, note in (
        (weighted, none @ [0.1, 0.9], "count by"),
        (fit, none.mean(), "weights are ignored"),
    ):
        prediction = bf.predict(own, histories, age=30, **QUICK)
        assert 1 - rows(prediction)["estimate"]["progression 0 to 1"] == pytest.approx(expected, abs=0.015)
        assert any(note in text for text in prediction.notes)
    expected = none @ [0.1, 0.9]
    changed = bf.counterfactual(weighted, histories, scale={"wage": 2}, age=30, **few)
    base = changed.summary.query("quantity == 'childless' and measure == 'base'")["estimate"].item()
    assert base == pytest.approx(expected, abs=0.025)
    first = changed.rates.query("order == 1 and measure == 'base'")["estimate"].sum()
    assert first == pytest.approx(1000 * (1 - base))

    check = bf.check_parity(weighted, histories, ages=[30], **few)
    cell, seen = check.cells.iloc[0], histories.women.query("end_date > 1985")
    childless = ~seen["woman_id"].isin(histories.births.query("birth_date < 1980.25")["woman_id"])
    assert cell["predicted"] == pytest.approx(expected, abs=0.035)
    assert cell["observed"] == pytest.approx(np.average(childless, weights=seen["weight"]))
    effective, p = 300 * 5**2 / 41, cell["predicted"]
    assert cell["statistic"] == pytest.approx(effective * (cell["observed"] - p) ** 2 / (p * (1 - p)))
    assert any("ignore the survey's clusters" in text for text in check.notes)


@pytest.fixture(scope="module")
def families(make):
    """300 women with children at 20, 22 and 25, of whom some die."""
    rng = np.random.default_rng(2)
    women = make.women(300, place=np.tile(["town", "village"], 150))
    births = pd.DataFrame(
        {"woman_id": women["woman_id"].repeat(3), "birth_date": np.tile([1970.25, 1972.25, 1975.25], 300)}
    )
    frail = rng.uniform(size=900) < np.repeat(rng.beta(1, 3, 300), 3)
    births["death_date"] = (births["birth_date"] + rng.uniform(0, 2, 900)).where(frail)
    births["small"] = (rng.uniform(size=900) < 0.3).astype(float)
    return bf.read_histories(women=women, births=births)


def test_deaths_of_a_typical_child_and_over_a_gamma_frailty(make, families):
    death = bf.ChildDeath(until=2, formula="steps(child_age, [1]) + place + interval", effect="frailty")
    model = bf.Model(death=death, effects=bf.Effects(distribution="gamma"))
    fit = known(make, model, families, np.log(0.2), np.log(0.5), 0.4, -0.1, 0.8)
    hazard = np.array([0.2, 0.3])
    typical = bf.predict(fit, values={"interval": 2}, **QUICK)
    assert rows(typical)["estimate"].tolist() == pytest.approx(1000 * (1 - np.exp(-hazard * np.exp(-0.2))))
    assert "place = town (by default)" in typical.notes[0]

    def dying(*predictors):
        return 1000 * np.mean(
            [1 - (1 + 0.64 * hazard * np.exp(x)) ** (-1 / 0.64) for x in predictors], axis=0
        )

    villagers = rows(bf.predict(fit, families, values={"place": "village"}, **QUICK))["estimate"]
    assert villagers.tolist() == pytest.approx(dying(0.4, 0.2, 0.1), rel=0.02)
    # First-borns have no interval, so they must not dilute the contrast.
    result = bf.predict(fit, families, contrast={"interval": [4, 1]}, **QUICK)
    gap = dying(-0.1, 0.3) - dying(-0.4, 0)
    assert rows(result, "difference", "1")["estimate"].tolist() == pytest.approx(gap, rel=0.02)


def test_an_outcome_passes_a_fixed_value_on_to_discrete_deaths(make, families):
    model = bf.Model(
        death=bf.ChildDeath(until=2, family="logit", formula="small"),
        size=bf.ChildOutcome(outcome="small", family="probit", formula="first_born"),
    )
    fit = known(make, model, families, -2.0, 1.0, -1.0, 1.5)
    found = rows(bf.predict(fit, values={"first_born": True}, **QUICK))["estimate"]
    small = stats.norm.cdf(0.5)
    assert found["small per 1,000"] == pytest.approx(1000 * small)
    expected = 1000 * (1 - expit([2, 1]) ** 2) @ [1 - small, small]
    assert found["deaths per 1,000 by age 2"] == pytest.approx(expected, rel=0.01)
    with pytest.raises(bf.InputError, match="periods of 1 years"):
        bf.predict(fit, durations=[0.5])


def test_a_sibling_fit_is_refused(families):
    model = bf.Model(death=bf.ChildDeath(until=2, formula="first_born"))
    fit = fit_siblings(model, families, method="mle", seed=1, progress=False)
    with pytest.raises(bf.InputError, match="compares siblings"):
        bf.predict(fit, families)


def test_a_childs_death_shortens_the_next_interval(make, families):
    model = bf.Model(
        later=bf.Birth(order=2, formula="last_child_dead", age=(15, 100)), death=bf.ChildDeath(until=1)
    )
    fit = known(make, model, families, np.log(0.3), np.log(2), np.log(0.1))
    options = {"values": {"age_at_first_birth": 20}} | QUICK
    result = bf.predict(fit, contrast={"last_child_dead": [False, True]}, **options)
    medians = [rows(result, level=own)["estimate"]["median interval 1 to 2"] for own in ("False", "True")]
    assert medians == pytest.approx(np.log(2) / [0.3, 0.6], rel=0.04)
    deaths = rows(bf.predict(fit, families, **QUICK))["estimate"]["deaths per 1,000 by age 1"]
    assert deaths == pytest.approx(1000 * (1 - np.exp(-0.1)))
    with pytest.raises(bf.InputError, match="needs a value for age_at_first_birth"):
        bf.predict(fit)


def test_whole_years_with_a_normal_effect(make):
    model = bf.Model(births=bf.Birth(order="1-2", family="logit", effect="a"))
    truth = make.parameters(("births", "Intercept", "", -1.0), ("effects", "sd", "a", 1.0))
    histories = model.simulate(make.women(300, follow=25, born=1950), truth, seed=1)
    fit = known(make, model, histories, -1.0, 1.0)
    average = rows(bf.predict(fit, histories, age=18, **QUICK))["estimate"]
    childless = stats.norm.expect(lambda u: expit(1 - u) ** 3)
    assert average["progression 0 to 1"] == pytest.approx(1 - childless, abs=0.012)
    typical, stay = rows(bf.predict(fit, **QUICK))["estimate"], expit(1)
    # Waits of one and two years come to 0.47, and the third year runs from 2.5 to 3.5.
    wait = 2.5 + (stay**2 - 0.5) / (stay**2 - stay**3)
    assert typical["median interval 1 to 2"] == pytest.approx(wait, abs=0.08)
    assert typical["median age at first birth"] == pytest.approx(14 + wait, abs=0.08)


def test_competing_ends_of_a_spell(make):
    rng = np.random.default_rng(3)
    table = {"woman_id": range(200), "spell_id": 1, "start": 0.0, "stop": rng.uniform(0.1, 12, 200)}
    spells = pd.DataFrame(table).assign(event=np.tile(["wed", "part", "part", "0"], 50))
    histories = bf.read_histories(spells=spells)
    model = bf.Model(wed=bf.Spell(event="wed"), part=bf.Spell(event="part"))
    fit = known(make, model, histories, np.log(0.1), np.log(0.3))
    for women in (histories, None):
        found = rows(bf.predict(fit, women, durations=[5], **QUICK))["estimate"]
        assert found["wed: share by duration 5"] == pytest.approx(0.25 * (1 - np.exp(-2)), abs=0.012)
        assert found["part: median duration"] == pytest.approx(np.log(2) / 0.4, rel=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a value for wage"),
        ({"values": {"wages": 1}}, "Did you mean 'wage'"),
        ({"values": {"wage": "high"}}, "must be a number"),
        ({"values": {"wage": 1, "age": 30}}, "cannot be set"),
        ({"values": ["wage"]}, "by variable"),
        ({"contrast": {"wage": [1, 1.0]}}, "two or more different"),
        ({"contrast": "wage"}, "one variable and its values"),
        ({"contrast": {"wage": [0, 1]}, "values": {"wage": 1}}, "Keep one"),
        ({"values": {"wage": 1}, "effects": "typical"}, '"average" or "zero"'),
        ({"values": {"wage": 1}, "durations": [1]}, "which the model lacks"),
        ({"values": {"wage": 1}, "age": 70}, "from age 15 to 50"),
        ({"values": {"wage": 1}, "draws": 20}, "from 40 up"),
        ({"histories": "data/"}, "must be Histories"),
    ],
)
def test_bad_requests_are_refused(two_steps, options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.predict(two_steps[0], **options)


def test_comparisons_of_fits_say_what_they_do_with_a_design(make, families):
    histories = replace(families, women=families.women.assign(cluster=np.arange(300.0) // 2))
    model = bf.Model(death=bf.ChildDeath(until=2, effect="frailty"), survey=bf.Survey(clusters=True))
    table = bf.compare_mass_points(model, histories, points=[1], progress=False)
    assert "AIC and BIC ignore the survey's design" in table["warnings"].item()
    halves = (histories.without(np.arange(start, 300, 2), "") for start in (0, 1))
    fits = {name: make.fitted(model, half) for name, half in zip("ab", halves, strict=True)}
    assert any("taken as independent" in note for note in bf.check_stability(fits).notes)
