"""Who is compared, what is absorbed, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sibling_data import deaths, mle, outcome, pairs, population, read

import bayesfert as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


@pytest.fixture(scope="module")
def histories():
    return read(*population())


def test_rows_are_those_of_the_ordinary_fit_less_the_absorbed(histories):
    model = deaths("steps(interval, [2, 3], ref=3) + C(order, ref=2, top=4) + school * sex + cohort")
    fit, ordinary = mle(model, histories), model.fit(histories, method="mle", progress=False).summary()
    assert fit.run["absorbed"] == ["Intercept", "school", "cohort"]
    names = ordinary.loc[~ordinary["term"].isin(fit.run["absorbed"]), ["process", "term", "level"]]
    assert fit.summary()[list(names)].to_numpy().tolist() == names.to_numpy().tolist()
    assert not fit.run["warnings"]


@pytest.mark.parametrize("linear", [False, True])
def test_a_saved_fit_still_says_what_it_is(histories, tmp_path, linear):
    fit = mle(deaths("school + x"), histories, linear=linear)
    fit.save(tmp_path / "fit.nc")
    loaded = bf.Fit.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.run) == (repr(fit), fit.run)
    text = " ".join(repr(loaded).split())
    assert "Intercept, school" in text
    assert f"{fit.run['sibships']['informative']} of" in text
    assert ("Odds ratio" in text) != linear


@pytest.mark.parametrize("ends_at_death", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"family": "hazard", "formula": "log(child_age) + x"},
        {"family": "logit", "step": 0.5, "formula": "C(child_age) + x"},
        {"family": "cloglog", "step": 2, "formula": "x"},
    ],
)
def test_a_child_born_too_late_is_left_out_dead_or_alive(options, ends_at_death):
    # Each mother's elder child is exposed. A death at 2.5 comes after until, and so counts as survival.
    ages = [(0.3, np.nan)] * 3 + [(2.5, 1.7)] + [(np.nan, np.nan)]
    births = [
        (woman, born, born + age, x)
        for woman, own in enumerate(ages)
        for born, age, x in zip(
            (2000.5, 2003.5, 2009.5), (*own, 0.1 if woman % 2 else np.nan), (1, 0, 0), strict=True
        )
    ]
    births = pd.DataFrame(births, columns=["woman_id", "birth_date", "death_date", "x"])
    if ends_at_death:
        births["end_date"] = births["death_date"].fillna(2010.25)
    women = pd.DataFrame({"woman_id": range(5), "birth_date": 1975.5, "end_date": 2010.25})
    fit = mle(deaths(**options, until=2), read(women, births))
    assert fit.summary()["estimate"].item() == pytest.approx(np.log(3), abs=1e-4)
    assert fit.run["sibships"] == {"two_or_more": 5, "informative": 4, "children": 8, "children_left_out": 5}
    assert "odds ratios" in fit.run["notes"][-1]
    assert ("hazard ratios" in fit.run["notes"][-1]) == (options["family"] != "logit")


@pytest.mark.parametrize(
    "formula",
    [
        "mother_age + birth_year",
        "C(mother_age, ref=25) + I(birth_year - 1980) + sex",
        "C(birth_year) + slopes(mother_age, [25])",
        "C(mother_age) + C(birth_year)",
        "year + mother_age",
    ],
)
def test_maternal_age_with_birth_year_is_refused(histories, formula):
    with pytest.raises(bf.InputError, match=r"mother_age and \w*year are exactly collinear within mothers"):
        mle(deaths(formula), histories)


def test_they_are_refused_with_exact_dates_too():
    women, births = population()
    women["birth_date"] += np.random.default_rng(1).uniform(size=len(women))
    births["birth_date"] += np.random.default_rng(2).uniform(size=len(births))
    with pytest.raises(bf.InputError, match="exactly collinear within mothers"):
        mle(outcome("mother_age + birth_year"), read(women, births.drop(columns="death_date")))


@pytest.mark.parametrize(
    "formula",
    [
        "steps(mother_age, [21, 23, 25, 27]) + birth_year",
        "C(mother_age, top=30) + steps(birth_year, [1976, 1978, 1980])",
        "steps(father_age, [30]) + birth_year",
    ],
)
def test_grouping_that_hides_the_collinearity_is_warned_of(formula):
    women, births = population()
    births["father_age"] = births["birth_date"] - 1950 - births["woman_id"] % 7
    with pytest.warns(bf.BayesfertWarning, match="cannot separate .*_age"):
        assert mle(deaths(formula), read(women, births)).converged


def test_one_of_the_two_carries_their_sum_without_a_warning(histories):
    age, year = (mle(deaths(f"{name} + cohort + x"), histories) for name in ("mother_age", "birth_year"))
    assert not age.run["warnings"]
    assert_allclose(age.summary()[["estimate", "sd"]], year.summary()[["estimate", "sd"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (deaths("x + I(x + cohort)"), r"terms x, I\(x \+ cohort\) are collinear within mothers"),
        (deaths("first_born + C(order, top=3)"), "first_born, order are collinear within mothers"),
        (deaths("0 + sex"), "Give the formula its intercept"),
        (deaths("school + cohort"), "nothing to estimate"),
        (deaths("I(birth_year - mother_age)"), "nothing to estimate"),
        (deaths("x", until=None), "as in until = 1"),
        (deaths("C(child_age) * sex", until=3), "'child_age:sex' lets an effect change"),
        (deaths("log(x)"), "not a finite number for some rows of births"),
        (deaths("sx"), "no variable 'sx'"),
        (deaths("x").replace(priors={"death.z": "normal(0, 1)"}), "no such parameter"),
        (bf.Model(births=bf.Birth(order="2+")), "add a process"),
        (deaths("x").replace(**outcome("x").processes), r"several child processes \(death, child\)"),
    ],
)
def test_refusals(histories, model, message):
    with pytest.raises(bf.InputError, match=message):
        mle(model, histories)


def test_a_process_is_chosen_by_name(histories):
    model = deaths("x").replace(**outcome("sex").processes)
    assert list(mle(model, histories, process="child").summary()["term"]) == ["sex"]
    with pytest.raises(bf.InputError, match="Did you mean 'death'"):
        mle(model, histories, process="deaths")


@pytest.mark.parametrize(
    ("rows", "linear", "message"),
    [
        ([[(0, 1)], [(1, 0)]], False, "No mother has two children"),
        ([[(0, 1), (1, 1)], [(0, 0), (1, 0)]], False, "none is informative"),
        ([[(0, 0), (1, 1)], [(0, 0)]], True, "account exactly"),
    ],
)
def test_too_little_data(rows, linear, message):
    with pytest.raises(bf.InputError, match=message):
        mle(outcome("x", "y"), pairs(rows), linear=linear)


BOTH_WAYS = [[(0, 0), (1, 1)]] * 4 + [[(0, 1), (1, 0)]] * 2


def test_a_group_outside_the_informative_sibships_has_no_row():
    histories = pairs([*BOTH_WAYS, [(0, 0), (2, 0)]])
    fit = mle(outcome("C(x)", "y"), histories)
    assert fit.summary()["estimate"].item() == pytest.approx(np.log(2), abs=1e-4)
    assert "no estimate for x (2)" in fit.run["warnings"][0]
    with pytest.raises(bf.InputError, match="reference group 2 of 'x'"):
        mle(outcome("C(x, ref=2)", "y"), histories)


@pytest.mark.parametrize("event", [0, 1])
def test_a_group_that_always_or_never_has_the_event_gets_no_interval(event):
    fit = mle(outcome("C(x)", "y"), pairs(BOTH_WAYS + [[(0, 1 - event), (2, event)]] * 2))
    assert "same way for the group 2 of 'x'" in fit.run["warnings"][0]
    assert fit.summary()["estimate"][0] == pytest.approx(np.log(2), abs=1e-3)
    assert list(fit.summary()["sd"].isna()) == [False, True]


def test_a_number_that_tells_which_sibling_is_warned_of():
    fit = mle(outcome("x", "y"), pairs([[(0, 0), (x, 1)] for x in (1.0, 1.5, 2.5)]))
    assert "no maximum for child x" in fit.run["warnings"][0]


def test_the_death_of_the_previous_child_is_warned_of(histories):
    assert "a sibling's outcome" in mle(deaths("previous_child_dead"), histories).run["warnings"][0]


def test_smooth_terms_become_steps(histories):
    smooth = deaths("smooth(mother_age, [22, 26])").replace(
        priors={"death.smooth.mother_age": "half_normal(1)"}
    )
    fit = mle(smooth, histories)
    pd.testing.assert_frame_equal(
        fit.summary(), mle(deaths("steps(mother_age, [22, 26])"), histories).summary()
    )
    assert "mother_age are not smoothed" in repr(fit)


def test_pooled_groups_and_changing_covariates_are_said_to_be_read_otherwise():
    women, births = population()
    changes = pd.DataFrame({"woman_id": women["woman_id"], "date": women["birth_date"] + 22, "town": 1.0})
    histories = read(women.assign(town=0.0), births, changes=changes)
    notes = " ".join(mle(deaths("pooled(sex) + town", until=2), histories).run["notes"])
    assert "sex are not pooled" in notes
    assert "Changes in town during a child's life do not count" in notes


@pytest.mark.parametrize(("family", "last"), [("logit", 1983), ("hazard", 1982)])
def test_only_children_followed_wholly_between_entry_and_before_count(family, last):
    women, births = population()
    # In continuous time a whole-year birth is at mid-year, so age 2.5 is reached at the end of a year.
    until = 1 if family == "logit" else 2.5
    model = deaths("x + sex", family=family, until=until, before=1985)
    fit = mle(model, read(women.assign(entry_date=1975), births))
    inside = births[births["birth_date"].between(1975, last)]
    pd.testing.assert_frame_equal(fit.summary(), mle(deaths("x + sex"), read(women, inside)).summary())
    assert fit.run["sibships"]["children_left_out"] == len(births) - len(inside)
    whole = mle(model.replace(entry="whole_history"), read(women.assign(entry_date=1975), births))
    assert whole.run["sibships"]["children_left_out"] == (births["birth_date"] > last).sum()
