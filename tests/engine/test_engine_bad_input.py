"""Data and models that do not fit together are refused, with the place and the remedy."""

import re

import numpy as np
import pytest
from engine_helpers import family, fit_quietly, random_histories, random_tables, read

import bayesfert as bf

MODEL = bf.Model(p=bf.Birth(formula="education"))


@pytest.fixture
def tables():
    return random_tables(30)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        (0, "woman_id", 2, "women.*id"),
        (1, "woman_id", 999, "births.*not in the women table"),
        (1, "death_date", 1950, "births.*before"),
        (1, "birth_date", 2040, "births.*end_date"),
        (0, "education", None, "women: 'education' is missing for 1 woman"),
    ],
)
def test_a_faulty_record_is_named_or_its_woman_left_out(tables, table, column, value, message):
    row = (
        1 if table == 0 else tables[1].index[tables[1].death_age_min.isna() & tables[1].death_date.isna()][0]
    )
    tables[table].loc[row, column] = value
    if (table, column) == (0, "woman_id"):
        tables = tables[0], tables[1][tables[1].woman_id != 1]
    with pytest.raises(bf.InputError, match=rf"(?s){message}.*rows? {row}\b.*--drop-invalid"):
        MODEL.episodes(read(*tables))
    kept = MODEL.episodes(read(*tables, drop_invalid=True))
    assert len(kept.histories.dropped) >= 1
    assert not set(kept.histories.dropped.woman_id) & set(kept["p"].woman_id)
    assert "Left out as invalid" in repr(kept)


def test_leaving_a_woman_out_is_the_same_as_not_having_her(tables):
    women, births = tables
    births.loc[births.index[births.woman_id == 4][0], "sex"] = None
    model = MODEL.replace(d=bf.ChildDeath(until=1, formula="sex"))
    with pytest.raises(bf.InputError, match=r"births: 'sex' is missing for 1 child \(row \d+; woman 4\)"):
        model.episodes(read(women, births))
    dropped = fit_quietly(model, read(women, births, drop_invalid=True))
    absent = fit_quietly(model, read(women[women.woman_id != 4], births[births.woman_id != 4]))
    assert dropped.run["women"] == 29
    assert dropped.summary().equals(absent.summary())


def test_a_covariate_may_be_missing_where_nobody_needs_it(tables):
    tables[0].loc[0, "education"] = None
    assert 0 not in set(
        bf.Model(p=bf.Birth(order="2+", formula="education")).episodes(read(*tables))["p"].woman_id
    )


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (bf.Birth(formula="educaton"), "Did you mean 'education'"),
        (bf.Birth(formula="steps(duraton, [1])"), "Did you mean 'duration'"),
        (bf.Birth(formula="sex"), "describes a child"),
        (bf.Birth(formula="C(education, ref='lwo')"), "Did you mean 'low'"),
        (bf.Birth(formula="I(education == 'lwo')"), "Did you mean 'low'"),
        (bf.Birth(formula="steps(education, [1])"), "uses text as a number"),
        (bf.Birth(formula="I(income > 0 & cohort > 1965)"), "in brackets"),
        (
            bf.Birth(formula="log(income)"),
            "'log(income)' is not a finite number for some rows of women (rows",
        ),
        (bf.Birth(formula="I(age > 30)"), "Use steps(age"),
        (bf.Birth(formula="C(age)"), "Use steps(age"),
        (bf.Birth(formula="steps(age, [30, 55])"), "Nobody is at risk where age is 55 or more"),
        (bf.Birth(formula="slopes(age, [12, 30])"), "Nobody is at risk where age is under 12"),
        (bf.Birth(order=1, formula="last_child_dead"), "Nobody is at risk where last_child_dead is yes"),
        (bf.Birth(order=1, formula="C(order)"), "Remove the term"),
        (bf.Birth(order=1, formula="interval"), "'interval' is zero for all"),
        (bf.Birth(order=40), "Nobody in the data is at risk"),
        (bf.Birth(age=(49, 50)), "no deliveries"),
        (bf.Birth(formula="age + year + cohort + income"), "The terms age, year, cohort are collinear"),
        (
            bf.Birth(formula="education + I(education == 'low')"),
            "education, I(education == 'low') are collinear",
        ),
        (bf.Birth(order=1, formula="age + duration"), "age, duration are collinear"),
        (bf.Birth(order="2+", formula="age + age_at_last_birth + duration"), "are collinear"),
        (bf.ChildDeath(formula="first_born + C(order, top=3)"), "first_born, order are collinear"),
        (
            bf.ChildDeath(formula="mother_age + birth_year + cohort"),
            "mother_age, birth_year, cohort are collinear",
        ),
        (bf.ChildDeath(effect="a", loading="income + I(2 * income)"), "are collinear"),
        (bf.ChildOutcome(outcome="kilo", family="gaussian"), "Did you mean 'kilos'"),
        (bf.ChildOutcome(outcome="kilos", family="logit"), "A yes/no is 0 or 1"),
        (bf.ChildOutcome(outcome="sex", family="probit"), "holds text"),
    ],
)
def test_a_process_that_cannot_be_estimated(process, message):
    with pytest.raises(bf.InputError, match=r"\[process\.p\]: .*" + re.escape(message)):
        bf.Model(p=process).episodes(random_histories(30))


def test_a_polynomial_in_calendar_years_is_not_taken_for_collinear():
    histories = random_histories(200)
    fits = [
        fit_quietly(bf.Model(p=bf.Birth(formula=f"I({x}) + I(({x})**2)")), histories)
        for x in ("year", "year - 1995")
    ]
    assert fits[0].converged
    np.testing.assert_allclose(
        *(fit.summary().loc[2, ["estimate", "sd"]].to_numpy(float) for fit in fits), rtol=0.01
    )


def test_a_group_without_events_is_warned_of(tables):
    women, births = tables
    births.loc[births.sex == "male", ["death_date", "death_age_min", "death_age_max"]] = np.nan
    model = bf.Model(p=bf.ChildDeath(formula="sex"))
    with pytest.warns(bf.BayesfertWarning, match="no deaths where sex is male"):
        fit = model.fit(read(women, births), method="mle", progress=False)
    assert fit.summary().sd.isna().tolist() == [False, True]
    alone = fit_quietly(bf.Model(p=bf.ChildDeath()), read(women, births[births.sex == "female"]))
    assert fit.summary().estimate[0] == pytest.approx(alone.summary().estimate[0], abs=1e-3)


@pytest.mark.parametrize("name", ["logit", "probit"])
def test_a_group_with_nothing_but_events_is_warned_of(tables, name):
    women, births = tables
    births.loc[births.sex == "male", "ill"] = 1
    fit = fit_quietly(
        bf.Model(p=bf.ChildOutcome(outcome="ill", family=name, formula="sex")), read(women, births)
    )
    assert "male" in " ".join([fit.verdict, *fit.run["warnings"]])


def test_first_births_need_the_childless():
    # Mothers alone, each last seen a year after her first birth: many are younger than others were at theirs.
    ages = np.linspace(17, 35, 200)
    women = {"woman_id": range(200), "birth_date": 1970.0, "end_date": 1971 + ages}
    births, model = {"woman_id": range(200), "birth_date": 1970 + ages}, bf.Model(p=bf.Birth(order=1))
    with pytest.raises(bf.InputError, match="childless"):
        model.episodes(read(women, births))
    assert "childless" in " ".join(model.episodes(read(women | {"end_date": 2020.0}, births)).warnings)


def test_whole_years_take_no_other_step():
    with pytest.raises(bf.InputError, match="'step' must be 1"):
        bf.Model(p=bf.Birth(family="logit", step=0.5)).episodes(random_histories(30, whole_years=True))


@pytest.mark.parametrize("name", ["logit", "cloglog"])
def test_deaths_too_coarse_for_the_periods(name):
    children = [{"birth_date": year, "death_age_min": 0, "death_age_max": 1} for year in (1990, 1992)]
    model = bf.Model(p=bf.ChildDeath(until=1, family=name, step=0.25))
    try:
        episodes = model.episodes(family(*children, 1995))
    except bf.InputError as error:
        assert "interval" in str(error)
    else:
        assert "interval" in " ".join(episodes.warnings) or episodes["p"].window.sum() == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"seed": -1}, "seed"),
        ({"draws": 2.5}, "draws"),
        ({"chains": 0}, "chains"),
    ],
)
def test_faulty_options(options, message):
    with pytest.raises(bf.InputError, match=message):
        MODEL.fit(random_histories(30), **options)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"p.educaton": "normal(0, 1)"}, "Did you mean 'p.education'"),
        ({"p.education.high": "normal(0, 1)"}, "no such parameter"),
        ({"p.education": "half_normal(1)"}, "does not suit it"),
        ({"effects.sd": "half_normal(1)"}, "no such parameter"),
    ],
)
def test_a_prior_for_nothing(priors, message):
    with pytest.raises(bf.InputError, match=message):
        fit_quietly(MODEL.replace(priors=priors), random_histories(30), "laplace")


@pytest.mark.parametrize(
    ("values", "formula", "message"),
    [
        ([*range(29), 99], "school", "'school' is used as a number, and is 99 for 1 woman"),
        ([*range(29), 99], "C(school)", None),
        ([*map(str, range(29)), "#DIV/0!"], "school", r"30 groups.*mixed with text \('#DIV/0!'\)"),
        (["0", "1", "2+"] * 10, "school", None),
    ],
)
def test_a_doubtful_number_is_warned_of_where_a_model_uses_it(tables, values, formula, message):
    histories = read(tables[0].assign(school=values), tables[1].drop(columns="school"))
    warnings = bf.Model(p=bf.Birth(formula=formula)).episodes(histories).warnings
    found = [text for text in warnings if "is used as" in text]
    assert len(found) == (message is not None)
    assert message is None or re.search(message, found[0])


def test_too_many_episodes_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr("bayesfert.episodes.rows.MOST_EPISODES", 1000)
    model = bf.Model(p=bf.Birth(family="logit", step=1 / 12, formula="age"))
    with pytest.raises(bf.InputError, match=r"limit is 1,000\. Use a longer 'step'"):
        model.episodes(random_histories(30))


def test_episodes_that_memory_cannot_hold_are_refused(monkeypatch):
    histories = random_histories(30)
    monkeypatch.setattr("bayesfert.limits.machine_memory", lambda: 10_000)
    with pytest.raises(bf.InputError, match="episodes would need at least"):
        bf.Model(p=bf.Birth(family="logit", step=1 / 12, formula="age")).episodes(histories)


def test_too_many_coefficients_are_refused():
    cuts = list(range(50))
    with pytest.raises(bf.InputError, match="more than 2,000 coefficients"):
        bf.Model(p=bf.Birth(formula=f"steps(age, {cuts}) * steps(duration, {cuts})")).episodes(
            random_histories(30)
        )
