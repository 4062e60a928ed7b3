"""Drawn outcomes of every family, of children and of women: in simulations, predictions and checks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from engine_helpers import fit_quietly, keys_of, parameter_table, population, summary
from numpy.testing import assert_allclose
from outcome_data import (
    GRADES,
    OUTCOMES,
    PLACES,
    log_chances,
    outcome,
    outcome_histories,
    outcome_tables,
    somewhere,
)
from scipy import stats

import bayesfert as bf
from bayesfert.posterior.problem import JointProblem

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")
VALUES = {"grade": GRADES, "place": PLACES, "visits": range(60), "days": range(60)}


def chances(family, b, rows, sd):
    """Of each value, for each row, averaged over the effect."""
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    column = OUTCOMES[family]["outcome"]
    kind, kinds = rows.groupby(["x", "area"], sort=False).ngroup(), rows.drop_duplicates(["x", "area"])
    parts = (np.exp(log_chances(family, b, kinds.assign(**{column: own}), sd * z)) for own in VALUES[column])
    return np.column_stack([own @ weights / weights.sum() for own in parts])[kind]


def case(family, kind, size):
    """A model of children, or the same with each child as a woman; its histories; and its rows."""
    women, births = outcome_tables(size)
    rows, process = (
        births.merge(women),
        outcome(family, effect="a", loading=None if family == "multinomial" else "x"),
    )
    if kind == "child":
        return bf.Model(p=process), bf.read_histories(women=women, births=births), rows
    keys = {key: value for key, value in process.options().items() if key != "type"}
    return (
        bf.Model(p=bf.WomanOutcome(**keys)),
        bf.read_histories(women=rows.assign(woman_id=rows.index)),
        rows,
    )


@pytest.mark.parametrize("kind", ["child", "woman"])
@pytest.mark.parametrize("family", OUTCOMES)
def test_drawn_outcomes_have_the_familys_chances(family, kind):
    model, histories, rows = case(family, kind, 3000)
    b, column = somewhere(JointProblem(model, histories)), OUTCOMES[family]["outcome"]
    drawn = model.simulate(histories, parameter_table(b), seed=1)
    assert drawn.women.birth_date.isna().all()
    values, expected = (
        (drawn.births if kind == "child" else drawn.women)[column],
        chances(family, b, rows, 0.6),
    )
    for group in (rows.x > 0, rows.area == "urban", rows.x <= 0):
        found = [(values.to_numpy()[group] == own).mean() for own in VALUES[column]]
        assert_allclose(found, expected[group].mean(axis=0), atol=0.03)


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("ordered_probit", "child"),
        ("multinomial", "child"),
        ("negative_binomial", "child"),
        ("ordered_logit", "woman"),
        ("multinomial", "woman"),
    ],
)
def test_a_typical_womans_prediction_is_the_familys_mean(family, kind):
    model, histories, rows = case(family, kind, 400)
    fit = fit_quietly(model.update("p", effect=None, loading=None), histories)
    assert {*bf.check_posterior(fit, histories, draws=40, seed=1).table.query("missed").statistic} <= {
        "p_siblings"
    }
    fit = replace(fit, draws=fit.summary().estimate.to_numpy() + 1e-9 * fit.draws)
    b, column = {"p loading:x": 0} | summary(fit).estimate.to_dict(), OUTCOMES[family]["outcome"]
    for given, values, among in (
        (histories, None, rows),
        (None, {"x": 1.0}, rows[:1].assign(x=1.0, area="rural")),
    ):
        found = bf.predict(fit, given, values=values, size=200, progress=False).summary
        expected = chances(family, b, among, 0).mean(axis=0)
        if column == "days":
            assert found.quantity.tolist() == ["mean days"]
            assert found.estimate[0] == pytest.approx(expected @ np.arange(60), rel=0.005)
        else:
            assert found.quantity.tolist() == [f"{column} {own} per 1,000" for own in VALUES[column]]
            assert_allclose(found.estimate, 1000 * expected, atol=1 if given else 0.001)


def test_a_check_sees_what_the_model_lacks(tmp_path):
    histories = outcome_histories(800)
    fit = fit_quietly(
        bf.Model(
            days=outcome("poisson", outcome="days"),
            place=outcome("multinomial"),
            grade=outcome("ordered_logit"),
        ),
        histories,
    )
    table = bf.check_posterior(fit, histories, draws=100, seed=1).table
    assert {*table.statistic[table.missed]} >= {"days_sd", "days_counts", "grade_siblings"}
    fit.report(tmp_path / "report.html", histories)
    assert "Siblings with the same place" in (tmp_path / "report.html").read_text()
    with pytest.raises(bf.InputError, match="'years_ago' needs dates"):
        bf.predict(fit, histories, where="years_ago < 5")
    assert len(bf.check_prior(fit.model, histories, draws=40, size=100, seed=1).table)


LIFE = bf.Model(
    births=bf.Birth(formula="school", effect="a"),
    school=bf.WomanOutcome(
        outcome="school",
        family="ordered_probit",
        categories=["none", "some", "much"],
        effect="a",
        loading="1",
    ),
    place=bf.ChildOutcome(
        outcome="place", family="multinomial", categories=PLACES, formula="school", effect="a"
    ),
    deaths=bf.ChildDeath(until=1, formula="place"),
    work=bf.WomanOutcome(outcome="work", family="poisson", formula="children()"),
)
TRUTH = {
    **{"births Intercept": -2.2, "births school some": -0.2, "births school much": -0.5},
    **{"school cut none|some": -0.5, "school cut some|much": 0.6, "school loading:Intercept": -1.0},
    **{"place private:Intercept": -1, "place private:school some": 0.5, "place private:school much": 1.5},
    **{"place public:Intercept": 0, "place public:school some": 0.3, "place public:school much": 0.4},
    **{"place loading:Intercept private": -0.8, "place loading:Intercept public": 0.7},
    **{"deaths Intercept": -2, "deaths place private": -0.8, "deaths place public": -0.4},
    **{"work Intercept": 1, "work children()": -0.2, "effects sd a": 0.5},
}


def test_outcomes_act_on_the_other_processes():
    histories = LIFE.simulate(population(3000), parameter_table(TRUTH), seed=2)
    fit = fit_quietly(LIFE, histories)
    found = summary(fit)
    assert keys_of(found) == [*TRUTH] and fit.converged
    assert_allclose((found.estimate - pd.Series(TRUTH)) / found.sd, 0, atol=3.5)

    options = {"effects": "zero", "size": 400, "draws": 40, "progress": False}
    held = bf.predict(
        fit, histories, values={"school": "much"}, contrast={"place": ["home", "private"]}, **options
    )
    table = held.summary.query("measure == 'prediction'").set_index(["quantity", "level"]).estimate
    rate = np.exp(found.estimate["deaths Intercept"] + found.estimate["deaths place private"])
    assert table["deaths per 1,000 by age 1", "private"] == pytest.approx(
        1000 * stats.expon.cdf(rate), rel=0.03
    )
    assert table["place private per 1,000", "private"] == table["school much per 1,000", "home"] == 1000
    with pytest.raises(bf.InputError, match="drawn anew for each woman"):
        bf.predict(fit, histories, by="school")
    assert not bf.check_posterior(fit, histories, draws=40, seed=1).table.missed.any()


def test_what_cannot_be_drawn_is_refused():
    women = population(20)
    for model, values, message in (
        (LIFE.update("births", formula="school + work"), {"births work": 0}, "neither can be drawn first"),
        (LIFE.update("place", categories=None), {}, r"categories = \[...\]"),
        (LIFE, {"school cut some|much": -1}, "cuts of school must rise"),
        (LIFE, {"place other:Intercept": 1}, "does not fit the categories"),
    ):
        with pytest.raises(bf.InputError, match=message):
            model.simulate(women, parameter_table(TRUTH | values), seed=1)
