import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesfert as bf
from bayesfert.checks.parity import parity_tests
from bayesfert.predictions.intervals import central_range

QUICK = {"draws": 10, "size": 1000, "progress": False}


def test_shares_match_the_closed_form_among_the_women_observed(two_steps):
    fit, histories = two_steps
    cells = bf.check_parity(fit, histories, ages=[20, 30], **QUICK).cells
    first, years = 0.1 * np.exp([[0], [-1]]), np.array([5, 15])
    none = np.exp(-first * years)
    one = first / (0.2 - first) * (none - np.exp(-0.2 * years))
    expected = np.column_stack([none.mean(0), one.mean(0), 1 - (none + one).mean(0)]).ravel()
    assert cells["predicted"].to_numpy() == pytest.approx(expected, abs=0.02)
    assert cells["women"].tolist() == [600] * 3 + [300] * 3
    assert cells["parity"].tolist() == ["0", "1", "2+"] * 2
    mothers = histories.births.query("birth_date < 1970.25")["woman_id"].nunique()
    assert cells["observed"][0] == pytest.approx(1 - mothers / 600)


def test_a_wrong_model_is_rejected_and_the_right_one_is_not(two_steps, make):
    fit, histories = two_steps
    assert bf.check_parity(fit, histories, **QUICK).bonferroni["p"] > 0.05
    wrong = make.with_draws(fit, [np.log(0.1), -0.5, np.log(0.05)])
    check = bf.check_parity(wrong, histories, **QUICK)
    assert check.bonferroni["p"] < 1e-4
    assert "Bonferroni" in repr(check)


def test_the_statistics_of_a_table_worked_by_hand():
    cells = pd.DataFrame(
        {
            "age": [20, 20, 20, 30, 30, 30],
            "women": 100,
            "observed": [0.6, 0.4, 0.0, 0.3, 0.4, 0.3],
            "predicted": [0.5, 0.5, 0.0, 0.2, 0.4, 0.4],
        }
    )
    check = parity_tests(cells)
    assert check.cells["statistic"].tolist() == pytest.approx([4, 4, np.nan, 6.25, 0, 1 / 0.24], nan_ok=True)
    assert check.joint[["statistic", "df"]].to_numpy().ravel() == pytest.approx([4, 1, 7.5, 2])
    assert check.bonferroni.tolist() == pytest.approx([7.5, stats.chi2.isf(0.025, 2), 2 * np.exp(-3.75)])


@pytest.mark.parametrize("draws", [10, 30, 39, 200])
def test_a_range_holds_95_percent_however_few_the_draws(draws):
    lower, upper = central_range(np.random.default_rng(1).normal(size=(draws, 2000)))
    assert np.mean(stats.norm.cdf(upper) - stats.norm.cdf(lower)) == pytest.approx(0.95, abs=0.004)


@pytest.mark.filterwarnings("ignore:.*each birth is spread evenly over its year")
@pytest.mark.parametrize("family", ["logit", "hazard"])
def test_whole_years_count_calendar_years(make, family):
    yearly = bf.Model(first=bf.Birth(order=1, family="logit"))
    truth = make.parameters(("first", "Intercept", "", np.log(0.25)))
    histories = yearly.simulate(make.women(500, follow=17, born=1950), truth, seed=1)
    fit = make.fitted(bf.Model(first=bf.Birth(order=1, family=family)), histories)
    cells = bf.check_parity(make.with_draws(fit, [np.log(0.25)]), histories, ages=[18], **QUICK).cells
    assert cells["observed"][0] == pytest.approx(1 - len(histories.births) / 500)
    assert cells["predicted"][0] == pytest.approx(0.8**3 if family == "logit" else np.exp(-0.625), abs=0.015)


def test_given_births_conceptions_and_births_after_a_limit(make):
    births = [(100, 20), (100, 22), (101, 20), (101, 28), (102, 24), (102, 25.5), (103, 29), (103, 31)]
    births = pd.DataFrame(births, columns=["woman_id", "age"]).eval("birth_date = 1950.25 + age")
    histories = bf.read_histories(women=make.women(5), births=births.drop(columns="age"))
    model = bf.Model(later=bf.Birth(order=2, gestation=0.75, max_duration=5))
    check = bf.check_parity(make.fitted(model, histories), histories, ages=[25, 30], top=2, **QUICK)
    assert check.cells["women"].tolist() == [3, 3, 4, 4]
    assert check.cells["observed"].tolist() == pytest.approx([1 / 3, 2 / 3, 1 / 2, 1 / 2])
    assert check.joint["df"].tolist() == [1, 1]
    assert any("Not counted" in note and "1 birth." in note for note in check.notes)


def test_a_coefficient_without_a_maximum_is_held_and_named(two_steps, make):
    fit, histories = two_steps
    loose = make.with_draws(fit, [np.log(0.1), -0.5, -30.0], [1e-9, 1e-9, 1e4])
    loose.parameters.loc[2, "sd"] = np.nan
    with pytest.warns(bf.BayesfertWarning, match="no standard error for second Intercept"):
        cells = bf.check_parity(loose, histories, ages=[30], **QUICK).cells
    assert cells["predicted"][2] < 0.005  # twins alone


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ages": [45]}, "No woman is observed at age 45"),
        ({"ages": [300]}, "from age 15 to 50"),
        ({"ages": []}, "Give the ages"),
        ({"top": 3}, "from 1 to 2"),
        ({"draws": 2}, "from 10 up"),
        ({"draws": 5000}, "has 4,000 draws"),
    ],
)
def test_bad_options_are_refused(two_steps, options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.check_parity(*two_steps, **options)
