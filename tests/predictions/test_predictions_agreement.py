"""Predictions, counterfactuals, checks and counts all simulate the same lives, and so agree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.simulation.counts import observed_counts, simulated_counts
from bayesfert.simulation.parameters import Parameters

QUICK = {"draws": 10, "size": 1000, "progress": False}
BIRTHS = {
    "first": bf.Birth(order=1, age=(18, 35)),
    "later": bf.Birth(
        order="2+", age=(18, 35), formula="steps(duration, [1]) + last_child_dead", death_lag=0.75
    ),
}
TRUTH = [
    ("first", "Intercept", "", -0.5),
    ("later", "Intercept", "", -5.0),
    ("later", "duration", "1+", 3.2),
    ("later", "last_child_dead", "", 1.5),
    ("death", "Intercept", "", -2.0),
]
pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


def known(make, model, histories, values):
    return make.with_draws(make.fitted(model, histories), values)


@pytest.fixture(scope="module")
def bereaved(make):
    """Children die up to age 5, which hastens the next birth. The fit is true, but has infant deaths only."""
    whole = bf.Model(**BIRTHS, death=bf.ChildDeath(until=5))
    histories = whole.simulate(make.women(2000), make.parameters(*TRUTH), seed=1)
    return known(make, whole.update("death", until=1), histories, [row[3] for row in TRUTH]), histories


def test_the_four_agree_with_each_other_and_with_the_data(bereaved, make):
    fit, histories = bereaved
    children = histories.births.query("birth_date < 1985.25").groupby("woman_id").size()
    children = children.reindex(histories.women["woman_id"], fill_value=0)
    predicted = bf.predict(fit, histories, draws=40, size=300, progress=False)
    changed = bf.counterfactual(fit, histories, values={"last_child_dead": False}, top=15, **QUICK)
    parity = bf.check_parity(fit, histories, ages=[35], top=15, **QUICK)
    check = bf.check_posterior(fit, histories, draws=10, seed=1)

    lives = changed.summary.set_index(["measure", "quantity"])["estimate"]
    means = [
        predicted.summary.set_index("quantity")["estimate"]["children"],
        lives["base", "children"],
        parity.cells["predicted"] @ np.arange(16),
        check.table.set_index(["statistic", "level"])["predicted"]["mean_parity", "35"],
    ]
    assert np.ptp(means) < 0.06
    assert means == pytest.approx([children.mean()] * 4, abs=4 * children.sem())
    assert lives["base"].iloc[1:17].to_numpy() == pytest.approx(parity.cells["predicted"], abs=0.015)
    assert bf.check_parity(fit, histories, ages=[25, 30, 35], **QUICK).bonferroni["p"] > 0.01
    spared = bf.Model(**BIRTHS).simulate(make.women(10_000), make.parameters(*TRUTH[:4]), seed=2)
    assert lives["scenario", "children"] == pytest.approx(len(spared.births) / 10_000, abs=0.05)
    for result in (predicted, changed, parity, check):
        assert sum("does not cover are drawn" in note for note in result.notes) == 1


def test_an_invented_woman_is_told_which_deaths_she_lacks(bereaved):
    notes = " ".join(bf.predict(bereaved[0], draws=40, size=100, progress=False).notes)
    assert "no child deaths after age 1, and only histories could supply them" in notes


def test_a_death_at_birth_acts_after_the_lag_and_no_other_child_dies(bereaved, make):
    model = bf.Model(later=bf.Birth(order=2, age=(15, 100), formula="last_child_dead", death_lag=0.75))
    fit = known(make, model, bereaved[1], np.log([0.2, 4]))
    result = bf.predict(
        fit, bereaved[1], contrast={"last_child_dead": [False, True]}, **QUICK | {"draws": 40}
    )
    medians = result.summary.query("quantity == 'median interval 1 to 2' and measure == 'prediction'")
    assert medians["estimate"].tolist() == pytest.approx(
        [np.log(2) / 0.2, 0.75 + (np.log(2) - 0.15) / 0.8], rel=0.02
    )
    assert any("from 0.75 years later" in note for note in result.notes)


def test_parities_by_age_count_months_as_the_data_do(make):
    """A birth in the month of a birthday is not before it, so the first half month of risk is missing."""
    model, born = bf.Model(first=bf.Birth(order=1)), 1950 + (np.arange(3000) % 12 + 0.5) / 12
    exact = model.simulate(
        make.women(3000, born=born), make.parameters(("first", "Intercept", "", 1.0)), seed=1
    )
    births = exact.births[["woman_id"]].assign(
        birth_date=(np.floor(12 * exact.births["birth_date"]) + 0.5) / 12
    )
    histories = bf.read_histories(women=exact.women, births=births)
    check = bf.check_parity(known(make, model, histories, [1.0]), histories, ages=[15.25], **QUICK)
    assert check.cells["predicted"][0] == pytest.approx(np.exp(-np.e * 2.5 / 12), abs=0.01)
    assert check.bonferroni["p"] > 0.01


def test_with_whole_years_the_mean_age_is_a_difference_of_years(make):
    model = bf.Model(first=bf.Birth(order=1, family="logit", formula="x"))
    truth = make.parameters(("first", "Intercept", "", 0.0), ("first", "x", "", 0.0))
    histories = model.simulate(make.women(300, born=1950, x=np.arange(300.0) % 2), truth, seed=1)
    result = bf.counterfactual(known(make, model, histories, [0.0, 0.0]), histories, values={"x": 1}, **QUICK)
    ages = result.summary.query("quantity == 'age at first birth' and measure == 'base'")
    assert ages["estimate"].item() == pytest.approx(16, abs=0.06)


def test_counts_by_woman_in_the_data_and_in_new_lives(bereaved, make):
    fit, histories = bereaved
    births = histories.births.assign(age=lambda t: t["death_date"] - t["birth_date"])
    births["kilos"] = np.where(np.arange(len(births)) % 4, 3.0, np.nan)
    births["small"] = (np.arange(len(births)) % 5 == 0).astype(float)
    histories = replace(histories, births=births.drop(columns="age"))
    model = fit.model.replace(
        size=bf.ChildOutcome(outcome="kilos", family="gaussian"),
        small=bf.ChildOutcome(outcome="small", family="logit"),
    )
    births = births.assign(mother=~births["woman_id"].duplicated(), infant=births["age"] < 1)
    births = births.assign(
        later=births.groupby("woman_id")["birth_date"].diff() > 0.02, weighed=births["kilos"] > 0
    )
    expected = births.groupby("woman_id")[["mother", "later", "infant", "weighed", "small"]].sum()
    observed = observed_counts(model, histories)
    assert (observed == expected.reindex(histories.women["woman_id"], fill_value=0).to_numpy()).all()

    rest = [
        ("size", "Intercept", "", 3.0),
        ("size", "sigma", "", 0.5),
        ("small", "Intercept", "", np.log(0.25)),
    ]
    truth = make.parameters(*TRUTH, *rest)
    wild = truth.assign(
        estimate=truth["estimate"] + 4.5 * (truth["term"] == "duration") + 7.0 * (truth.index == 1)
    )
    sets = [Parameters.read(model, table) for table in (truth, wild)]
    counts = simulated_counts(model, histories, sets, np.random.default_rng(1))
    assert counts.shape == (2, 2000, 5) and counts.dtype.kind == observed.dtype.kind == "i"
    assert counts[0].sum(axis=0) == pytest.approx(observed.sum(axis=0), rel=0.1)
    assert counts[1, :, :2].sum(axis=1).max() == 25


@pytest.mark.parametrize("family", ["hazard", "logit"])
@pytest.mark.parametrize("with_women", [True, False])
def test_dated_spells_stop_when_observation_does(make, family, with_women):
    origin = np.linspace(1980.25, 2008.25, 400)
    stop = np.where(np.arange(400) % 2, 0.5, 2010.25 - origin)
    spells = {
        "woman_id": np.arange(400) + 100,
        "spell_id": 1,
        "start": 0.0,
        "stop": stop,
        "origin_date": origin,
    }
    histories = bf.read_histories(
        women=make.women(400, follow=60) if with_women else None,
        spells=pd.DataFrame(spells | {"event": np.arange(400) % 2}),
        calendar=pd.DataFrame({"year": range(1980, 2011), "price": 1.0}),
    )
    truth = make.parameters(("job", "Intercept", "", -4.0), ("job", "price", "", 0.5))
    drawn = bf.Model(job=bf.Spell(formula="price", family=family)).simulate(histories, truth, seed=1).spells
    ends = drawn["origin_date"] + drawn["stop"]
    assert ends.max() < 2010.25 + 1e-6 and 50 < drawn["event"].sum() < 250
    assert ends[drawn["event"] == 0].to_numpy() == pytest.approx(2010.25)
