"""Dates that are known only to a month or a year: cases worked by hand, and the likelihood's twins."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from engine_helpers import differences, family, fit_quietly, in_numpy, random_tables, read, summary
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize

import bayesfert as bf
from bayesfert.episodes.risk_set import RiskSet
from bayesfert.histories import write_histories
from bayesfert.likelihood.effects.distributions import Grid
from bayesfert.likelihood.sampled import conditional_terms
from bayesfert.posterior.problem import JointProblem

pytestmark = pytest.mark.filterwarnings("ignore:.*have the birth_date of the sibling before them")

BORN = 841


@pytest.fixture
def table(monkeypatch):
    """A handful of rows cannot identify a formula's terms, and need not."""
    monkeypatch.setattr(RiskSet, "check", lambda self: [])
    return lambda process, histories: bf.Model(p=process).episodes(histories)["p"]


def by_month(*children, end=1400, **options):
    return family(*children, born=BORN, end=end, dates="cmc", **options)


def month_tables(size):
    women, births = random_tables(size)
    dates = {"birth_date", "end_date", "death_date"}
    for frame in (women, births):
        for name in dates & {*frame}:
            frame[name] = np.floor((frame[name] - 1900) * 12) + 1
    return women, births.drop(columns=["death_age_min", "death_age_max"])


@pytest.mark.parametrize(("cut", "before"), [(24, 0.5), (24.25, 0.75), (24.5, 1), (23.6, 0.1), (23, 0)])
def test_a_birth_is_spread_over_its_month(table, cut, before):
    rows = table(bf.Birth(order=2, formula=f"steps(duration, [{cut}/12])"), by_month(1100, 1124))
    assert rows.event[rows.start == 0].sum() == pytest.approx(before)
    assert (rows.event.sum(), rows.exposure.sum()) == pytest.approx((1, 2))
    assert rows.exposure[rows.start > 0].sum() * 12 == pytest.approx(
        (1 - before) ** 2 / 2 + max(23.5 - cut, 0)
    )


def test_a_birth_in_the_month_of_an_age_limit_counts_half_on_either_side(table):
    histories = by_month(BORN + 360)
    young, old = (table(bf.Birth(order=1, age=ages), histories) for ages in ((15, 30), (30, 45)))
    assert (young.event.sum(), old.event.sum()) == (0.5, 0.5)
    assert (young.exposure.sum(), old.exposure.sum()) == pytest.approx((15 - 1 / 96, 1 / 96))
    assert table(bf.Birth(order=2, max_duration=2), by_month(1100, 1124)).event.sum() == 0.5


def test_a_birth_in_the_month_of_the_interview_counts_in_full(table):
    rows = table(bf.Birth(order="2+"), by_month(1100, 1124, end=1124))
    assert rows[["stop", "exposure", "event"]].to_numpy(float).tolist() == [[2, 2, 1]]


def test_a_calendar_year_holds_its_own_months(table):
    rows = table(bf.Birth(order="2-3", formula="steps(year, [1994, 1997])"), by_month(1100, 1128, 1165))
    assert rows.year[rows.event > 0].round(2).tolist() == [1991.62, 1997]


def test_a_series_by_age_shares_a_birth_in_the_mothers_month(table):
    years, ages = np.meshgrid(np.arange(1980, 2020), np.arange(10, 50))
    calendar = pd.DataFrame({"year": years.ravel(), "age": ages.ravel(), "wage": ages.ravel() * 1.0})
    rows = table(bf.Birth(order=1, formula="wage"), by_month(BORN + 243, calendar=calendar))
    assert rows[rows.event > 0].wage.tolist() == [20]
    rows = table(bf.Birth(order=1, formula="wage"), by_month(BORN + 240, calendar=calendar))
    assert rows[rows.event > 0][["wage", "event"]].to_numpy().tolist() == [[19, 0.5], [20, 0.5]]


def test_a_change_in_the_month_of_a_birth_comes_after_it(table):
    changes = pd.DataFrame({"woman_id": 1, "date": [BORN, 1124], "works": [1, 0]})
    process = bf.Birth(order="2-3", formula="works + steps(duration, [2])")
    rows = table(process, by_month(1100, 1124, changes=changes))
    assert rows.works[rows.event > 0].tolist() == [1, 1]
    assert set(rows.works[rows.spell == rows.spell.max()]) == {0}


def test_neither_the_births_nor_the_time_of_the_month_of_entry_count(table):
    women = {"woman_id": [1, 2], "birth_date": BORN, "entry_date": 1124, "end_date": 1160}
    histories = read(women, {"woman_id": [1, 1, 2, 2], "birth_date": [1100, 1124, 1100, 1125]}, dates="cmc")
    rows = table(bf.Birth(order="2+"), histories).groupby("woman_id")[["event", "exposure"]].sum()
    assert_allclose(rows.to_numpy(float), [[0, 35.5 / 12], [1, 35.5 / 12]])


@pytest.mark.parametrize(
    ("lag", "month", "dead"), [(0, 1124, 0.5), (0, 1123, 1), (0.75, 1115, 0.5), (0.75, 1116, 0)]
)
def test_a_death_in_the_month_of_a_birth_or_of_its_conception_came_first_half_the_time(
    table, lag, month, dead
):
    histories = by_month({"birth_date": 1100, "death_date": month}, 1124)
    rows = table(bf.Birth(order=2, formula="last_child_dead", death_lag=lag), histories)
    assert rows.event[rows.last_child_dead].sum() == pytest.approx(dead)


def test_the_lag_is_not_taken_twice():
    with pytest.raises(bf.InputError, match="Remove death_lag"):
        bf.Birth(gestation=0.75, death_lag=0.75)


def test_whole_years_and_single_years_among_finer_dates_are_spread_over_their_year(table):
    process = bf.Birth(order=2, formula="steps(duration, [2.75])")
    assert table(process, family(1990, 1993, dates=None)).event.tolist() == [0.25, 0.75]
    histories = family("1990-07-02", "1993", born="1970-01-01", end="2000-01-01", dates=None)
    assert table(process, histories).event.tolist() == pytest.approx([0.25, 0.75], abs=0.005)


def test_exact_dates_are_not_spread(table):
    process = bf.Birth(order=2, formula="steps(duration, [2])")
    for first in (1990, 1990.125, 1990.5, 1990 + 1 / 12):
        assert table(process, family(first, first + 2)).event.tolist() == [True]


@pytest.mark.parametrize("within", [0, 0.5, 1])
def test_months_that_were_made_decimal_years_are_recognised(tmp_path, within):
    women, births = month_tables(60)
    model = bf.Model(
        b=bf.Birth(formula="steps(duration, [2, 3]) + steps(age, [25])"),
        d=bf.ChildDeath(until=1, formula="steps(child_age, [1/4])"),
    )
    coded = read(women, births, dates="cmc")
    write_histories(coded, tmp_path)
    for frame in (women, births):
        for name in frame.filter(like="date"):
            frame[name] = 1900 + (frame[name] - 1 + within) / 12
    for histories in (read(women, births, dates=None), bf.read_histories(tmp_path)):
        for name, rows in model.episodes(histories).items():
            columns = ["exposure", "event"]
            assert_allclose(rows[columns], model.episodes(coded)[name][columns], atol=1e-7)


@pytest.mark.parametrize("day", [1, 15])
def test_months_that_were_given_a_day_are_recognised(day):
    women, births = month_tables(60)
    coded = read(women, births, dates="cmc")
    for frame in (women, births):
        for name in frame.filter(like="date"):
            frame[name] = (frame[name].to_numpy() - 841).astype("datetime64[M]") + np.timedelta64(
                day - 1, "D"
            )
    histories = read(women, births, dates=None)
    pd.testing.assert_frame_equal(histories.births, coded.births)
    assert histories.precision == coded.precision
    assert [f"on day {day} of a month" in note for note in histories.notes if "always falls" in note] == [
        True
    ]


@pytest.mark.parametrize(("last", "noted"), [(50, False), (100, True)])
def test_a_last_month_with_a_whole_months_births_gets_a_note(last, noted):
    dates = np.repeat(np.arange(1190, 1201), [100] * 10 + [last])
    women = {"woman_id": np.arange(len(dates)), "birth_date": BORN, "end_date": 1200}
    histories = read(women, {"woman_id": women["woman_id"], "birth_date": dates}, dates="cmc")
    assert any("give its last day" in note for note in histories.notes) == noted


def test_a_death_in_the_next_month_lies_between_birth_and_two_months(table):
    histories = by_month({"birth_date": 1100, "death_date": 1101})
    rows = table(bf.ChildDeath(until=1, formula="steps(child_age, [1/12])"), histories)
    assert_allclose(rows[["start", "stop"]] * 12, [[0, 1], [1, 2]], atol=1e-8)
    assert rows.window.all() and rows.event.sum() == pytest.approx(1) and 0.5 < rows.event[0] < 0.75
    assert table(bf.ChildDeath(until=1 / 12), histories).event.tolist() == [rows.event[0]]


def test_an_exact_age_at_death_is_not_taken_for_a_month(table):
    histories = by_month({"birth_date": 1100, "death_age_min": 1 / 12, "death_age_max": 1 / 12})
    assert table(bf.ChildDeath(until=1 / 12), histories).event.tolist() == [True]


HAZARDS = {
    "flat": lambda age: 0.2 + 0 * age,
    "weibull": lambda age: 0.06 * age**-0.7,
    "exponential": lambda age: 0.08 + 1.8 * np.exp(-age / 0.05),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_deaths_by_month_give_the_neonatal_risk_however_the_hazard_falls(name):
    # The counts by difference of months are the expected ones, so there is no noise.
    def risk(age):
        return -np.expm1(-quad(HAZARDS[name], 0, age)[0]) if age > 0 else 0

    size = 20_000
    by_end = [12 * quad(risk, month / 12, (month + 1) / 12)[0] for month in range(15)]
    months = np.repeat(np.arange(15.0), np.round(size * np.diff(by_end, prepend=0)).astype(int))
    births = {"woman_id": np.arange(size), "birth_date": 1100}
    births["death_date"] = 1100 + np.pad(months, (0, size - len(months)), constant_values=np.nan)
    histories = read({"woman_id": np.arange(size), "birth_date": BORN, "end_date": 1200}, births, dates="cmc")
    for until in (1 / 12, 1):
        episodes = bf.Model(d=bf.ChildDeath(until=until)).episodes(histories)
        assert episodes["d"].event.sum() / size == pytest.approx(risk(until), rel=0.01)
        assert any("do not say whether the child reached" in text for text in episodes.warnings) == (
            until < 1
        )
    if name == "weibull":
        fit = fit_quietly(bf.Model(d=bf.ChildDeath(until=1, formula="box_cox(child_age, [0])")), histories)
        assert fit.summary()["estimate"][1] == pytest.approx(-0.7, abs=0.05)


def test_many_deaths_that_straddle_the_limit_count_whole_or_not_at_all_whatever_the_order_of_rows():
    rng, size = np.random.default_rng(0), 400
    women = pd.DataFrame(
        {"woman_id": np.arange(size), "birth_date": BORN + rng.integers(60, size=size), "end_date": 1400}
    )
    births = pd.DataFrame({"woman_id": women["woman_id"], "birth_date": rng.integers(1100, 1300, size)})
    births["death_date"] = births["birth_date"] + rng.choice(3, size, p=[0.6, 0.25, 0.15])
    model = bf.Model(d=bf.ChildDeath(until=1 / 12))
    one, other = (model.episodes(read(own, births, dates="cmc"))["d"] for own in (women, women[::-1]))
    assert one.event.dtype == bool and set(one.woman_id[one.event]) == set(other.woman_id[other.event])


def test_deaths_by_month_cannot_show_the_first_week_or_a_discrete_first_month():
    histories = read(*month_tables(200), dates="cmc")
    weekly = bf.Model(d=bf.ChildDeath(until=1, formula="steps(child_age, [7/365])")).episodes(histories)
    assert any("assumed curve" in text for text in weekly.warnings)
    trial = bf.Model(d=bf.ChildDeath(until=1 / 12, step=1 / 12, family="logit")).episodes(histories)
    assert any("the risk is too low" in text for text in trial.warnings)


BIRTHS = "steps(duration, [1, 2, 3]) + steps(age, [25, 30]) + last_child_dead"


def test_the_fit_is_a_poisson_regression_on_its_table_and_does_not_jump_with_a_cut():
    histories = read(*month_tables(300), dates="cmc")
    model = bf.Model(b=bf.Birth(order="2+", age=(15, 35), formula=BIRTHS))
    rows, fit = model.episodes(histories)["b"], fit_quietly(model, histories)
    pieces = [
        np.searchsorted(cuts, rows[x] + 1e-6) for x, cuts in (("duration", [1, 2, 3]), ("age", [25, 30]))
    ]
    x = np.column_stack(
        [np.ones(len(rows)), np.eye(4)[pieces[0], 1:], np.eye(3)[pieces[1], 1:], rows.last_child_dead]
    )
    best = minimize(lambda b: rows.exposure @ np.exp(x @ b) - rows.event @ (x @ b), np.zeros(7))
    assert_allclose(fit.summary()["estimate"], best.x, atol=1e-3)
    assert "dated by month, each spread over its month" in "\n".join(fit.run["account"])
    moved = BIRTHS.replace("[1, 2, 3]", "[0.9999, 1.9999, 2.9999]").replace("[25, 30]", "[24.9999, 29.9999]")
    assert_allclose(
        summary(fit_quietly(model.update("b", formula=moved), histories)).estimate, best.x, atol=3e-3
    )


@pytest.mark.parametrize(
    ("births", "deaths", "distribution"),
    [
        ({"formula": BIRTHS, "age": (20, 32)}, "steps(child_age, [1/12])", "normal"),
        (
            {"formula": "slopes(duration, [2])", "stayers": "1", "age": (20, 30)},
            "box_cox(child_age, [0])",
            "normal",
        ),
        ({"formula": "log(duration + 1)", "loading": "last_child_dead"}, "steps(child_age, [1/4])", "normal"),
        ({"formula": BIRTHS, "age": (20, 32)}, "steps(child_age, [1/12])", "gamma"),
    ],
)
def test_shares_of_events_agree_with_the_plain_twin_and_have_the_right_gradient(births, deaths, distribution):
    model = bf.Model(
        b=bf.Birth(order="2+", effect="u", **births),
        d=bf.ChildDeath(until=0.5, formula=deaths, effect="u"),
        effects=bf.Effects(distribution=distribution),
    )
    problem, grid = JointProblem(model, read(*month_tables(150), dates="cmc")), Grid(200, 7.0)
    assert any(
        (rows.template_events % 1).any()
        for own in problem.episodes.risk_sets.values()
        for rows in own.batches
    )
    theta = np.random.default_rng(1).uniform(-0.4, 0.2, len(problem.layout))
    theta[problem.layout.sd] = 0.5
    likelihood = problem.likelihood
    value, gradient = likelihood.evaluate(theta, grid)
    assert_allclose(gradient, differences(lambda x: likelihood.value(x, grid), theta), rtol=1e-5, atol=1e-4)
    effect = pt.dscalar()
    terms = conditional_terms(
        problem.episodes, problem.layout, pt.as_tensor(theta), effect * pt.ones((150, 1))
    )
    women, values = zip(*terms, strict=True)
    given = in_numpy([effect], [pt.concatenate(values)])
    points = np.linspace(-4, 3, 71)
    weights = np.exp(-2 * points**2 if distribution == "normal" else 4 * (points - np.exp(points)))
    twin = np.log(
        sum(
            w * np.exp(np.bincount(np.concatenate(women), given(u)[0], 150))
            for u, w in zip(points, weights / weights.sum(), strict=True)
        )
    )
    # In closed form, half an event has the mean of the log-likelihoods with and without it.
    assert_allclose(likelihood.by_woman(theta, grid), twin, atol=1e-4 if distribution == "normal" else 0.04)
    assert value == pytest.approx(likelihood.by_woman(theta, grid).sum())


def test_a_childs_process_has_the_mothers_age_at_first_birth_unless_a_column_has_that_name(table):
    histories, process = family(1990, 1993), bf.ChildDeath(until=1, formula="age_at_first_birth")
    assert table(process, histories).age_at_first_birth.tolist() == [20, 20]
    own = replace(histories, women=histories.women.assign(age_at_first_birth=19.0))
    episodes = bf.Model(p=process).episodes(own)
    assert episodes["p"].age_at_first_birth.tolist() == [19, 19]
    assert any("is the column" in text for text in episodes.warnings)
