"""Box-Cox hazards, varying covariates, stayers, gamma and mass-point effects, and spells."""

import numpy as np
import pandas as pd
import pytest
from engine_helpers import (
    differences,
    family,
    fit_quietly,
    keys_of,
    parameter_table,
    population,
    prepared,
    random_histories,
    random_tables,
    read,
    summary,
)
from in_r import run_r
from scipy import integrate, special, stats

import bayesfert as bf
from bayesfert.inference.mode import space_of
from bayesfert.inference.target import Target
from bayesfert.likelihood.effects.distributions import Grid
from bayesfert.posterior.problem import JointProblem

FINE = Grid(128, 8.0)
GAMMA, POINTS = bf.Effects(distribution="gamma"), bf.Effects(distribution="mass_points")


def value_of(model, histories, values):
    """The log-likelihood, after checking its gradient and its sum over women."""
    problem, theta = prepared(model, histories, values)
    value, gradient = problem.likelihood.evaluate(theta, FINE)
    expected = differences(lambda x: problem.likelihood.evaluate(x, FINE)[0], theta)
    assert gradient == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert problem.likelihood.by_woman(theta, FINE).sum() == pytest.approx(value)
    return value


def assert_recovers(model, truth, women):
    fit = fit_quietly(model, model.simulate(women, parameter_table(truth), seed=1))
    table = summary(fit).loc[list(truth)]
    assert fit.converged, fit.verdict
    assert (np.abs(table["estimate"] - list(truth.values())) < 3.5 * table["sd"]).all(), table


@pytest.mark.parametrize("shape", [0.1, 0.35, 1.0, 2.5, 5.0])
def test_weibull_in_closed_form_also_near_duration_zero(shape):
    model = bf.Model(b=bf.Birth(order="2+", formula="box_cox(duration, [0])"))
    values = {"b Intercept": np.log(shape / 4**shape), "b duration power 0": shape - 1}
    found = value_of(model, family(1990.0, 1990.05, 1993.0, end=2000.0), values)
    weibull = stats.weibull_min(shape, scale=4)
    assert found == pytest.approx(weibull.logpdf([0.05, 2.95]).sum() + weibull.logsf(7), rel=1e-11)


@pytest.mark.parametrize("shape", [0.1, 0.35, 1.0, 2.5, 5.0])
def test_a_weibull_cut_by_other_terms_in_closed_form_and_by_quadrature(shape):
    histories, weibull = family(1990.0, 1990.05, 1993.0, end=2000.0), stats.weibull_min(shape, scale=4)
    values = {"b Intercept": np.log(shape / 4**shape), "b age 20.01-24": 0.0, "b age 24+": 0.0}
    for term, key, error in (
        ("box_cox(duration, [0])", "b duration power 0", 1e-11),
        ("log(duration)", "b log(duration)", 5e-6),
    ):
        model = bf.Model(b=bf.Birth(order="2+", formula=f"{term} + steps(age, [20.01, 24])"))
        found = value_of(model, histories, values | {key: shape - 1})
        assert found == pytest.approx(weibull.logpdf([0.05, 2.95]).sum() + weibull.logsf(7), rel=error)


@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_simulated_weibull_waits_have_that_distribution(shape):
    model = bf.Model(b=bf.Birth(order=1, formula="box_cox(duration, [0]) + steps(age, [17])"))
    table = parameter_table({"b Intercept": np.log(shape / 4**shape), "b age 17+": 0.0})
    table.loc[2] = ("b", "duration", "power 0", shape - 1)
    histories, weibull = model.simulate(20_000, table, seed=1), stats.weibull_min(shape, scale=4)
    waits = (
        histories.births["birth_date"].to_numpy()
        - histories.women["birth_date"].to_numpy()[histories.mother]
        - 15
    )
    assert stats.kstest(weibull.cdf(waits) / weibull.cdf(35), "uniform").pvalue > 0.001


def test_any_powers_against_numerical_integration():
    model = bf.Model(b=bf.Birth(order="2+", formula="box_cox(duration, [0.5, 1, 2])"))
    values = {"b Intercept": -1.0, "b duration power 0.5": 0.7, "b duration power 1": 0.3}
    values["b duration power 2"] = -0.2

    def eta(t):
        return -1 + 0.7 * (t**0.5 - 1) / 0.5 + 0.3 * (t - 1) - 0.2 * (t**2 - 1) / 2

    expected = sum(eta(t) for t in (1.5, 3.5)) - sum(
        integrate.quad(lambda t: np.exp(eta(t)), 0, end)[0] for end in (1.5, 3.5, 15)
    )
    assert value_of(model, family(1990.0, 1991.5, 1995.0, end=2010.0), values) == pytest.approx(
        expected, abs=1e-6
    )


def test_a_death_on_the_day_of_birth_has_a_weibull_likelihood():
    children = [{"birth_date": 1990.0, "death_date": 1990.0}, 1993.0]
    model = bf.Model(d=bf.ChildDeath(until=1, formula="box_cox(child_age, [0])"))
    found = value_of(model, family(*children), {"d Intercept": np.log(0.05), "d child_age power 0": -0.5})
    assert found == pytest.approx(np.log(-np.expm1(-0.1 * 365.25**-0.5)) - 0.1, abs=1e-6)


def test_conceptions_from_a_stated_age_with_earlier_intervals():
    process = bf.Birth(age=(15, 50), origin=13, gestation=0.75, formula="age")
    table = bf.Model(b=process).episodes(family(1990.0, 1992.0, 1995.0, end=2000.0))["b"]
    assert table[["start", "stop", "age"]].to_numpy().tolist() == [
        [2, 6.25, 15],
        [0, 2, 19.25],
        [0, 3, 21.25],
        [0, 5, 24.25],
    ]
    model = bf.Model(b=bf.Birth(order="2+", formula="interval + previous_interval + first_interval"))
    table = model.episodes(family(1990.0, 1992.0, 1995.0, 1996.0, 2000.5, end=2005.0))["b"].fillna(0)
    assert table["interval"].tolist() == [0, 2, 3, 1, 4.5]
    assert table["previous_interval"].tolist() == [0, 0, 2, 3, 1]
    assert table["first_interval"].tolist() == [0, 2, 2, 2, 2]


def varying(calendar=None, **columns):
    women = {"woman_id": [1], "birth_date": [1970.5], "end_date": [1994.25], "union": [0]} | columns
    changes = pd.DataFrame({"woman_id": 1, "date": [1991.25, 1993.5], "union": [1, 0]})
    if calendar is None:
        calendar = pd.DataFrame({"year": range(1988, 1995), "wage": [3, 1, 4, 1.5, 9, 2, 6]})
    births = {"woman_id": 1, "birth_date": [1990.5, 1992.75]}
    return read({k: v for k, v in women.items() if v is not None}, births, changes=changes, calendar=calendar)


def test_changes_series_products_and_lags_by_hand():
    model = bf.Model(b=bf.Birth(order="2+", formula="I(union * wage) + lag(wage, 1)"))
    values = {"b Intercept": -1.0, "b I(union * wage)": 0.1, "b lag(wage, 1)": -0.2}
    # Years at risk, union times wage, and last year's wage.
    pieces = np.array(
        [[0.5, 0, 1], [0.25, 0, 4], [0.75, 1.5, 4], [1, 9, 1.5], [0.5, 2, 9], [0.5, 0, 9], [0.25, 0, 2]]
    )
    eta = -1 + pieces[:, 1:] @ [0.1, -0.2]
    assert value_of(model, varying(), values) == pytest.approx(eta[3] - pieces[:, 0] @ np.exp(eta))


def test_a_series_by_year_and_age():
    calendar = pd.DataFrame(
        [(y, a, 100 * (y - 1990) + a) for y in range(1990, 1995) for a in range(19, 25)],
        columns=["year", "age", "wage"],
    )
    table = bf.Model(b=bf.Birth(order=2, formula="wage")).episodes(varying(calendar))["b"]
    assert table["wage"].tolist() == [20, 120, 121, 221, 222]
    assert table["exposure"].tolist() == [0.5, 0.5, 0.5, 0.5, 0.25]


def test_discrete_time_reads_a_change_from_the_next_period():
    table = bf.Model(b=bf.Birth(order=2, family="logit", formula="union")).episodes(varying())["b"]
    assert table["union"].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("lag(wage, 3)", {}, "'wage' has no value for 1987"),
        (
            "wage",
            {"calendar": pd.DataFrame({"year": [1990, 1991, 1993, 1994], "wage": [1, 2, 3, 4]})},
            "no value for 1992",
        ),
        ("union", {"union": None}, "'union' is missing for 1 woman before the first change"),
        ("lag(order, 1)", {}, "only a column of changes or calendar"),
    ],
)
def test_gaps_are_named(formula, options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Model(b=bf.Birth(order="2+", formula=formula)).episodes(varying(**options))


@pytest.mark.parametrize("kind", ["hazard", "logit", "cloglog"])
def test_cutting_at_changes_that_do_not_matter_changes_nothing(kind):
    women, births = random_tables(60)
    dates = np.tile(np.arange(1975, 2025, 0.7), len(women))
    changes = pd.DataFrame(
        {"woman_id": np.repeat(women["woman_id"], len(dates) // len(women)), "date": dates}
    )
    histories = read(women.assign(z=0.0), births, changes=changes.assign(z=np.sin(dates)))
    found = []
    for extra in ({}, {"b z": 0.0, "d z": 0.0}):
        shared = {"formula": "z" if extra else "1", "family": kind, "stayers": "1", "effect": "f"}
        values = {
            "b Intercept": -1.2,
            "d Intercept": -0.8,
            "b stayers:Intercept": -1.0,
            "d stayers:Intercept": 0.3,
        }
        model = bf.Model(b=bf.Birth(**shared), d=bf.ChildDeath(until=3, **shared))
        found.append(value_of(model, histories, values | extra | {"effects sd f": 0.5}))
    assert found[0] == pytest.approx(found[1], abs=1e-8)


@pytest.mark.parametrize("kind", ["hazard", "logit", "cloglog"])
@pytest.mark.parametrize("effects", [bf.Effects(), GAMMA, POINTS])
def test_stayers_with_each_distribution_in_closed_form(kind, effects):
    model = bf.Model(b=bf.Birth(order="2+", family=kind, stayers="order", effect="f"), effects=effects)
    values = {"b Intercept": -1.0, "b stayers:Intercept": -2.0, "b stayers:order": 0.5, "effects sd f": 0.7}
    if effects.points:
        values |= {
            "effects point f,1": -0.6,
            "effects point f,2": 0.4,
            "effects mass 1": 0.4,
            "effects mass 2": 0.6,
        }

    def given(u):
        rate = np.exp(u - 1)
        survival = 1 / (1 + rate) if kind == "logit" else np.exp(-rate)
        event = rate * survival**2.5 if kind == "hazard" else (1 - survival) * survival**2
        return (1 - special.expit(-1)) * event * (special.expit(-0.5) + special.expit(0.5) * survival**7)

    if effects.points:
        expected = 0.4 * given(-0.6) + 0.6 * given(0.4)
    elif effects == GAMMA:
        expected = stats.gamma(1 / 0.49, scale=0.49).expect(lambda m: given(np.log(m)))
    else:
        expected = stats.norm(0, 0.7).expect(given, lb=-7, ub=7)
    assert value_of(model, family(1990.0, 1992.5, end=1999.5), values) == pytest.approx(
        np.log(expected), abs=1e-6
    )


@pytest.mark.parametrize("sd", [0.05, 0.8, 3.0])
def test_gamma_frailty_is_negative_binomial_in_closed_form_and_on_the_grid(sd):
    histories, values = family(1990.0, 1992.0, 1995.0, 1997.0), {"b Intercept": -1.0, "effects sd f": sd}
    mean = 10 * np.exp(-1)
    expected = stats.nbinom.logpmf(3, sd**-2, 1 / (1 + mean * sd**2)) + np.log(6) - 3 * np.log(10)
    closed, gridded = (
        bf.Model(b=bf.Birth(order="2+", effect="f", loading=own), effects=GAMMA) for own in (None, "1")
    )
    assert (
        JointProblem(closed, histories).likelihood.axes,
        JointProblem(gridded, histories).likelihood.axes,
    ) == (0, 1)
    assert value_of(closed, histories, values) == pytest.approx(expected, abs=1e-9)
    assert value_of(gridded, histories, values) == pytest.approx(expected, abs=1e-6)


def test_correlated_gamma_effects_are_refused():
    with pytest.raises(bf.InputError, match="Gamma effects are independent"):
        bf.Effects(distribution="gamma", correlated=True)


JOINT = bf.Model(
    a=bf.Birth(order=1, effect="f"),
    b=bf.Birth(order="2-5", formula="steps(duration, [1])", effect="f", loading="1"),
    d=bf.ChildDeath(until=1, effect="m"),
)
RATES = {
    "a Intercept": -2.0,
    "b Intercept": -5.0,
    "b duration 1+": 3.0,
    "b loading:Intercept": 0.7,
    "d Intercept": -1.5,
}


@pytest.mark.parametrize("flat", [False, True])
def test_mass_points_have_the_right_gradient_and_come_in_order(flat):
    model = JOINT.replace(effects=bf.Effects(distribution="mass_points", points=3))
    problem = JointProblem(model, random_histories(80))
    target, layout = Target(problem.likelihood, space_of(problem, flat), Grid(16, 6.0)), problem.layout
    x = np.random.default_rng(3).normal(size=len(layout)) / 2
    assert target(x)[1] == pytest.approx(differences(lambda y: target(y)[0], x), rel=1e-5, abs=1e-4)
    theta = target.space.constrain(x)
    points, masses = theta[layout.heterogeneity.points].reshape(2, 3), theta[layout.heterogeneity.masses]
    covariance = np.cov(points, aweights=masses, ddof=0)
    assert (np.diff(points[0]) > 0).all()
    assert [masses.sum(), *points @ masses] == pytest.approx([1, 0, 0])
    assert theta[layout.sd] ** 2 == pytest.approx(np.diag(covariance))
    assert theta[layout.corr] * theta[layout.sd].prod() == pytest.approx(covariance[0, 1])


def test_recovery_of_mass_points_on_two_effects_with_a_loading():
    points = {
        "point f,1": -0.9,
        "point f,2": 0.6,
        "point m,1": 0.6,
        "point m,2": -0.4,
        "mass 1": 0.4,
        "mass 2": 0.6,
    }
    truth = RATES | {f"effects {key}": value for key, value in points.items()}
    assert_recovers(JOINT.replace(effects=POINTS), truth, population(4000))


def test_recovery_of_gamma_effects():
    assert_recovers(
        JOINT.replace(effects=GAMMA), RATES | {"effects sd f": 0.6, "effects sd m": 0.8}, population(4000)
    )


def test_recovery_of_weibull_births_with_stayers_correlated_with_mortality():
    births = bf.Birth(
        order="1-4", formula="box_cox(duration, [0]) + I(order > 1)", stayers="education", effect="f"
    )
    model = bf.Model(b=births, d=bf.ChildDeath(until=1, effect="m"))
    truth = {"b Intercept": -3.5, "b I(order > 1)": 1.5, "b stayers:Intercept": -2.0}
    truth |= {"b stayers:education low": 0.8, "d Intercept": -1.5}
    table = parameter_table(truth | {"effects sd f": 0.6, "effects sd m": 0.8, "effects corr f,m": 0.5})
    table.loc[len(table)] = ("b", "duration", "power 0", 1.0)
    fit = fit_quietly(model, model.simulate(population(2500), table, seed=1))
    found = summary(fit).loc[keys_of(table)]
    assert fit.converged
    assert (np.abs(found["estimate"] - table["estimate"].to_numpy()) < 3.5 * found["sd"]).all(), found


def test_mass_points_with_stayers_are_warned_of():
    model = bf.Model(b=bf.Birth(stayers="1", effect="f"), effects=POINTS)
    assert any("barely identified" in text for text in model.episodes(random_histories(40)).warnings)


@pytest.mark.parametrize("kind", ["hazard", "logit", "cloglog"])
def test_the_twin_has_the_same_stayers(kind):
    import pytensor
    import pytensor.tensor as pt

    from bayesfert.likelihood.sampled import conditional_terms

    model = bf.Model(
        b=bf.Birth(
            family=kind,
            formula="last_child_dead" + " + box_cox(duration, [0])" * (kind == "hazard"),
            stayers="place",
        ),
        d=bf.ChildDeath(family=kind, until=2, stayers="1"),
    )
    problem = JointProblem(model, random_histories(40))
    theta = np.random.default_rng(0).uniform(-0.8, 0.2, len(problem.layout))
    total = sum(
        term.sum()
        for _, term in conditional_terms(problem.episodes, problem.layout, pt.as_tensor(theta), None)
    )
    twin = pytensor.function([], total, mode=pytensor.compile.Mode("py", None))()
    assert problem.likelihood.evaluate(theta, FINE)[0] == pytest.approx(twin)


SPELLS = pd.DataFrame(
    [
        (1, 1, 0, 2, "none", 0),
        (1, 1, 2, 3.5, "divorce", 1),
        (1, 2, 0, 4, "death", 0),
        (2, 1, 0, 2.5, "none", 1),
        (2, 2, 0, 1, "divorce", 0),
    ],
    columns=["woman_id", "spell_id", "start", "stop", "event", "x"],
)


def test_competing_risks_are_occurrence_exposure_rates():
    model = bf.Model(divorce=bf.Spell(event="divorce", formula="x"), death=bf.Spell(event="death"))
    rates = np.exp(summary(fit_quietly(model, bf.read_histories(spells=SPELLS)))["estimate"])
    assert rates.tolist() == pytest.approx([1 / 7, 7 / 4, 1 / 11], rel=1e-4)


def test_spells_in_discrete_time_count_whole_periods():
    table = bf.Model(s=bf.Spell(event="divorce", family="logit")).episodes(bf.read_histories(spells=SPELLS))[
        "s"
    ]
    assert table["event"].tolist() == [0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (bf.Spell(), "several kinds of event"),
        (bf.Spell(event="divorse"), "Did you mean 'divorce'"),
        (bf.Spell(event="death", where="x + 1"), "must be a comparison"),
        (bf.Birth(), "needs the table 'women'"),
    ],
)
def test_faulty_spell_processes(process, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Model(p=process).episodes(bf.read_histories(spells=SPELLS))


def test_recovery_of_competing_spells_that_share_an_effect_with_births():
    women = population(3000)
    spells = pd.DataFrame(
        {"woman_id": np.repeat(women["woman_id"], 2), "spell_id": [1, 2] * 3000, "stop": 10.0, "event": 0}
    )
    model = bf.Model(
        b=bf.Birth(order=1, effect="f"),
        divorce=bf.Spell(event="divorce", formula="education", effect="f", loading="1"),
        death=bf.Spell(event="death"),
    )
    truth = {"b Intercept": -2.5, "divorce Intercept": -2.0, "divorce education low": 0.4}
    truth |= {"divorce loading:Intercept": -0.8, "death Intercept": -3.0, "effects sd f": 0.9}
    assert_recovers(model, truth, bf.read_histories(women=women, spells=spells))


@pytest.fixture
def intervals(data_folder):
    path = data_folder / "skelleftea_intervals" / "fert.csv"
    columns = {"woman_id": "id", "spell_id": "parity", "stop": "next.ivl"}
    prelude = f"d <- subset(read.csv('{path.as_posix()}'), parity >= 1 & next.ivl > 0); "
    return bf.read_histories(spells=path, columns=columns), prelude


def test_weibull_intervals_match_survreg(intervals):
    histories, prelude = intervals
    process = bf.Spell(
        where="(parity >= 1) & (`next.ivl` > 0)", formula="box_cox(duration, [0]) + I(age - 30)"
    )
    fit = fit_quietly(bf.Model(s=process), histories)
    code = "m <- survival::survreg(survival::Surv(next.ivl, event) ~ I(age - 30), d); "
    code += "cat(sprintf('%.10f', c(coef(m), m$scale, m$loglik[2])))"
    intercept, slope, scale, log_likelihood = map(float, run_r(prelude + code, "survival").split())
    expected = [-intercept / scale - np.log(scale), 1 / scale - 1, -slope / scale]
    assert fit.summary()["estimate"].tolist() == pytest.approx(expected, abs=1e-5)
    assert fit.run["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)


def test_intervals_with_an_effect_match_lme4(intervals):
    histories, prelude = intervals
    process = bf.Spell(where="(parity >= 1) & (`next.ivl` > 0)", formula="I((age - 30) / 10)", effect="f")
    code = "m <- lme4::glmer(event ~ I((age - 30) / 10) + offset(log(next.ivl)) + (1 | id), d, poisson, nAGQ = 15); "
    code += "cat(sprintf('%.10f', c(lme4::fixef(m), lme4::getME(m, 'theta'))))"
    expected = list(map(float, run_r(prelude + code, "lme4").split()))
    assert fit_quietly(bf.Model(s=process), histories).summary()["estimate"].tolist() == pytest.approx(
        expected, abs=5e-4
    )
