import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.predictions.fertility import AgeRates, Distribution, Horizon
from bayesfert.predictions.modelled_births import ModelledBirths
from bayesfert.simulation.copies import Copies

QUICK = {"draws": 10, "size": 1000, "progress": False}


def estimates(result):
    return result.summary.set_index(["quantity", "measure"])["estimate"]


def test_a_scaled_covariate_matches_the_closed_form(two_steps):
    result = bf.counterfactual(*two_steps, scale={"wage": 1.5}, age=30, **QUICK)
    found, rates = estimates(result), 0.1 * np.exp([[0, -1], [0, -1.5]])
    base, scenario = np.exp(-15 * rates).mean(axis=1)
    assert found["childless", "base"] == pytest.approx(base, abs=0.015)
    assert found["childless", "change"] == pytest.approx(scenario - base, abs=0.007)
    assert found["childless", "elasticity"] == pytest.approx((scenario / base - 1) / 0.5, abs=0.04)
    waited = (1 - np.exp(-15 * rates[0]) * (1 + 15 * rates[0])) / rates[0]
    assert found["age at first birth", "base"] == pytest.approx(15 + waited.mean() / (1 - base), abs=0.2)
    # The wage leaves the second hazard alone, so its whole effect is through the women at risk.
    second = result.rates.query("order == 2").groupby("measure")["estimate"].sum()
    assert second["total"] == pytest.approx(1000 * found["parity 2+", "change"], rel=0.02)
    assert abs(second["partial"]) < 0.35 * abs(second["total"])
    assert "300 women are followed beyond the data" in repr(result)


def test_swapping_one_process_leaves_the_earlier_ones_exactly(two_steps, make):
    fit, histories = two_steps
    other = make.with_draws(fit, [0.0, 0.0, np.log(0.4)])
    result = bf.counterfactual(fit, histories, coefficients=other, processes=["second"], **QUICK)
    found = estimates(result)
    assert found["childless", "change"] == found["age at first birth", "change"] == 0
    assert found["interval 1 to 2", "scenario"] == pytest.approx(2.4, abs=0.15)
    # Doubling a constant hazard doubles the rate of the same women at risk.
    second = result.rates.query("order == 2").groupby("measure")["estimate"].sum()
    assert second["partial"] == pytest.approx(second["base"], rel=0.06)


def test_intervals_follow_the_posterior(two_steps, make):
    fit, histories = two_steps
    unsure = make.with_draws(fit, [np.log(0.1), -0.5, np.log(0.2)], [0.1, 1e-9, 1e-9])
    result = bf.counterfactual(
        unsure, histories, values={"wage": 0}, age=25, draws=30, progress=False, size=600
    )
    row = result.summary.set_index(["quantity", "measure"]).loc["childless", "scenario"]
    assert [row["lower"], row["upper"]] == pytest.approx(np.exp(-np.exp([0.196, -0.196])), abs=0.03)


def test_paths_in_time_groups_and_the_date_of_censoring(make):
    model = bf.Model(first=bf.Birth(order=1, formula="benefit + work", before=1972))
    truth = make.parameters(
        ("first", "Intercept", "", np.log(0.05)),
        ("first", "benefit", "", 0.7),
        ("first", "work", "yes_", -1.0),
    )
    women = make.women(300, work="none")
    changes = pd.DataFrame({"woman_id": women["woman_id"], "date": 1970.25, "work": "yes_"})

    def read(benefit, women=women, changes=changes):
        calendar = pd.DataFrame({"year": range(1960, 2005)}).eval(f"benefit = {benefit} * (year >= 1968)")
        return bf.read_histories(women=women, changes=changes, calendar=calendar)

    histories = model.simulate(read(1.5), truth, seed=1)
    fit = make.with_draws(make.fitted(model, histories), truth["estimate"].tolist())
    options = QUICK | {"age": 25, "size": 600}
    by_paths = bf.counterfactual(fit, histories, paths=read(3.0, women[::-1], None), **options)
    by_scale = bf.counterfactual(fit, histories, scale={"benefit": 2}, values={"work": "none"}, **options)
    for result, work in ((by_paths, np.exp(-1)), (by_scale, 1)):
        hazard = 0.05 * (2.75 + np.exp(2.1) * (2.25 + 5 * work))
        assert estimates(result)["childless", "scenario"] == pytest.approx(np.exp(-hazard), abs=0.015)
    with pytest.raises(bf.InputError, match="no group 'yes'"):
        bf.counterfactual(fit, histories, values={"work": "yes"})
    with pytest.raises(bf.InputError, match="paths lacks 1 woman"):
        bf.counterfactual(fit, histories, paths=read(1.0, women[1:], None))


def test_measures_of_three_lives_worked_by_hand(make):
    ages = np.array([20.5, 20.5, 22.25, 21.0, 23.5, 30.0])
    births = pd.DataFrame({"woman_id": [100] * 3 + [101] * 3, "birth_date": 1950.25 + ages})
    model, histories = (
        bf.Model(births=bf.Birth(age=(20, 50))),
        bf.read_histories(women=make.women(3), births=births),
    )
    horizon, real = Horizon.of(ModelledBirths.of(model, histories), 24, 3), Copies.real(model, histories)
    found = Distribution(horizon).values(Distribution(horizon).tally(real)[0])
    assert found == pytest.approx([5 / 3, 1 / 3, 0, 1 / 3, 1 / 3, 20.75, 2.5, 1.75])
    deliveries, exposure = AgeRates(horizon).tally(real)[0, 1:].reshape(2, 3, 4).tolist()
    assert deliveries == [[1, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    assert exposure == [[2.5, 1, 1, 1], [0, 1, 1, 0.5], [0.5, 1, 0.25, 0.5]]


def test_a_saved_joint_fit_of_later_births_serves(make, tmp_path):
    model = bf.Model(
        later=bf.Birth(order="2-3", formula="last_child_dead", effect="a"),
        death=bf.ChildDeath(until=1, formula="risk", effect="a"),
    )
    truth = make.parameters(
        *(("later", "Intercept", "", -3.0), ("later", "last_child_dead", "", 2.0)),
        *(("death", "Intercept", "", -2.0), ("death", "risk", "", 1.0), ("effects", "sd", "a", 0.7)),
    )
    histories = model.simulate(make.women(500, risk=np.tile([0.0, 1.0], 250)), truth, seed=1)
    make.fitted(model, histories).save(tmp_path / "fit.nc")
    result = bf.counterfactual(bf.Fit.load(tmp_path), histories, values={"risk": 2}, **QUICK | {"size": 500})
    assert "childless" not in set(result.summary["quantity"])
    assert result.summary.set_index(["quantity", "measure"])["lower"]["children", "change"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say what changes"),
        ({"scale": {"wages": 2}}, "Did you mean 'wage'"),
        ({"scale": {"wage": "2"}}, "must be a number"),
        ({"scale": 2}, "by covariate"),
        ({"values": {"wage": np.nan}}, "must be a number"),
        ({"scale": {"wage": 2}, "values": {"wage": 1}}, "Keep one"),
        ({"scale": {"wage": 2}, "processes": ["first"]}, "needs coefficients"),
        ({"scale": {"wage": 2}, "age": 60}, "from age 15 to 50"),
        ({"coefficients": "fit.nc"}, "must be a Fit"),
    ],
)
def test_bad_scenarios_are_refused(two_steps, options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.counterfactual(*two_steps, **options)
