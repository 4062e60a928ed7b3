"""Answers about whole lives, against closed forms and against simulations of a few lines that are written here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import digamma, expit

import bayesfert as bf
from bayesfert.presentation.report.baselines import baselines

QUICK = {"draws": 40, "size": 500, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


def known(make, model, women, truth):
    """A fit that is sure of the truth, and the histories that it was made from."""
    table = make.parameters(*((*[*key.split(" ", 2), ""][:3], value) for key, value in truth.items()))
    histories = model.simulate(women, table, seed=1)
    fit = make.fitted(model, histories)
    names = fit.summary()[["process", "term", "level"]].agg(" ".join, axis=1).str.strip()
    return make.with_draws(fit, [truth[name] for name in names]), histories


def found(result, measure="prediction", **labels):
    table = result.summary[result.summary["measure"] == measure]
    for name, label in labels.items():
        table = table[table[name] == label]
    return table.set_index("quantity")["estimate"]


@pytest.fixture(scope="module")
def spacing(make):
    """Births at a rate of 0.4 from age 20 to 40. A short interval triples neonatal deaths, and doubles later ones."""
    model = bf.Model(
        births=bf.Birth(age=(20, 40)),
        neonatal=bf.ChildDeath(age=(0, 1 / 12), formula="I(interval<2)"),
        later=bf.ChildDeath(age=(1 / 12, 1), formula="I(interval<2)"),
    )
    truth = {"births Intercept": 0.4, "neonatal Intercept": 0.6, "later Intercept": 0.06}
    truth |= {"neonatal I(interval<2)": 3, "later I(interval<2)": 2}
    table = make.parameters(*((*key.split(), "", np.log(value)) for key, value in truth.items()))
    histories = model.simulate(make.women(300), table, seed=1)
    return make.with_draws(make.fitted(model, histories), np.log([0.4, 0.6, 3, 0.06, 2])), histories


def test_a_shortest_interval_postpones_births_and_averts_deaths(spacing):
    def lives(shortest):
        waits = np.random.default_rng(1).exponential(2.5, (100_000, 30))
        waits[:, 1:] = np.maximum(waits[:, 1:], shortest)
        born = waits.cumsum(axis=1) < 20
        short = (waits < 2) & (np.arange(30) > 0)
        neonatal = np.where(short, 0.15, 0.05)
        early, infant = (1000 * -np.expm1(-own)[born] for own in (neonatal, neonatal + 0.055 * (1 + short)))
        return pd.Series(
            {
                "children": born.sum() / 100_000,
                "deaths per 1,000 by 1 month": early.mean(),
                "deaths per 1,000 by age 1": infant.mean(),
                "deaths by age 1, per 1,000 women": infant.sum() / 100_000,
            }
        )

    result, base = bf.predict(*spacing, at_least={"interval": 2}, **QUICK), lives(0)
    assert found(result, level="no limit")[base.index].tolist() == pytest.approx(base.tolist(), rel=0.01)
    change = found(result, "difference", level="interval >= 2")[base.index]
    assert change.tolist() == pytest.approx((lives(2) - base).tolist(), rel=0.025)
    assert "Differences from no limit" in repr(result)


def test_bands_join_for_an_invented_woman(spacing):
    result = bf.predict(spacing[0], values={"interval": 1}, durations=[1 / 24, 0.5], **QUICK)
    assert found(result).tolist() == pytest.approx(1000 * -np.expm1([-0.075, -0.15 - 0.12 * 5 / 12]))


@pytest.fixture(scope="module")
def bereaved(make):
    model = bf.Model(
        births=bf.Birth(age=(20, 35), formula="last_child_dead", effect="fertility"),
        death=bf.ChildDeath(until=1, effect="frailty"),
    )
    truth = {"births Intercept": -1.5, "births last_child_dead": 1.0, "death Intercept": -1.5}
    truth |= {"effects sd fertility": 0.4, "effects sd frailty": 0.8, "effects corr fertility,frailty": 0.7}
    return known(make, model, make.women(300), truth)


def test_replacement_is_the_effect_of_the_deaths_alone(bereaved, make):
    def lives(mortal):
        rng, count = np.random.default_rng(2), 200_000
        a, b = rng.normal(size=(2, count))
        rate, risk = np.exp(-1.5 + 0.4 * a), np.exp(-1.5 + 0.8 * (0.7 * a + np.sqrt(0.51) * b))
        time, death, births, deaths = 0.0, np.inf, 0, 0
        for _ in range(40):
            wait = rng.exponential(size=count) / rate
            time = time + np.minimum(wait, death) + np.maximum(wait - death, 0) / np.e
            death = rng.exponential(size=count) / risk
            death = np.where(mortal & (death < 1), death, np.inf)
            births, deaths = births + np.mean(time < 15), deaths + np.mean((time < 15) & (death < 1))
        return births, deaths

    (births, deaths), (spared, _) = lives(True), lives(False)
    summary = bf.replacement(*bereaved, **QUICK).summary
    assert summary["quantity"][0] == "extra births for each child death"
    expected = [(births - spared) / deaths, births - spared, deaths, births, spared]
    assert summary["estimate"].tolist() == pytest.approx(expected, rel=0.04)

    # Frail women still have far more births, but not because of the deaths.
    unmoved = make.with_draws(bereaved[0], [-1.5, 0.0, -1.5, 0.4, 0.8, 0.7])
    assert abs(bf.replacement(unmoved, bereaved[1], **QUICK).summary["estimate"][0]) < 1e-3


@pytest.fixture(scope="module")
def unions(make):
    """From age 20, women marry at a rate of 0.2 and part at 0.05. Births come at 0.3 in marriage, else at 0.02."""
    moves = {"state": "marital", "age": (20, 40)}
    model = bf.Model(
        wed=bf.Transition(leaves="single", enters="married", **moves),
        part=bf.Transition(leaves="married", enters="separated", **moves),
        within=bf.Birth(age=(20, 40), where="marital == 'married'"),
        without=bf.Birth(age=(20, 40), where="marital != 'married'"),
    )
    truth = {"wed": 0.2, "part": 0.05, "within": 0.3, "without": 0.02}
    women = make.women(300, follow=np.tile([30.0, 40.0], 150), marital="single")
    return known(make, model, women, {f"{name} Intercept": np.log(rate) for name, rate in truth.items()})


def married(years):
    return 0.2 / 0.15 * (np.exp(-0.05 * years) - np.exp(-0.2 * years))


def years_married(years):
    return 0.2 / 0.15 * (np.expm1(-0.2 * years) / 0.2 - np.expm1(-0.05 * years) / 0.05)


@pytest.mark.parametrize("real", [True, False])
def test_shares_in_each_state_by_age(unions, real):
    shares = found(bf.predict(*unions[: 1 + real], **QUICK))
    expected = {
        "marital: ever married by age 25": 1 - np.exp(-1),
        "marital: married at age 30": married(10),
        "marital: ever separated by age 40": 1 - np.exp(-4) - married(20),
    }
    assert shares[list(expected)].tolist() == pytest.approx(list(expected.values()), abs=0.012)
    assert shares["children"] == pytest.approx(0.4 + 0.28 * years_married(20), rel=0.015)


def test_a_state_can_be_held(unions):
    result = bf.predict(*unions, contrast={"marital": ["single", "married"]}, **QUICK)
    assert found(result, "difference")["children"] == pytest.approx(5.6, rel=0.015)
    assert not result.summary["quantity"].str.startswith("marital").any()
    changed = bf.counterfactual(*unions, values={"marital": "married"}, draws=10, progress=False)
    assert found(changed, "change")["children"] == pytest.approx(5.6 - 0.28 * years_married(20), rel=0.04)


def test_transitions_need_no_births(unions, make):
    model = unions[0].model.replace(within=None, without=None).update("wed", formula="wage")
    truth = {"wed Intercept": np.log(0.1), "wed wage": np.log(2), "part Intercept": np.log(0.05)}
    fit, histories = known(make, model, make.women(200, marital="single", wage=np.arange(200.0) % 2), truth)
    name, shares = "marital: ever married by age 25", -np.expm1([-0.5, -1, -2])
    assert found(bf.predict(fit, values={"wage": 1}, age=25, **QUICK))[name] == pytest.approx(
        shares[1], abs=0.012
    )
    changed = bf.counterfactual(fit, histories, scale={"wage": 2}, draws=10, progress=False)
    assert found(changed, "change")[name] == pytest.approx((shares[2] - shares[1]) / 2, abs=0.01)


def test_a_period_has_its_own_fertility_and_time_in_each_state(unions):
    """The last ten years were the twenties of half the women, and the thirties of the others."""
    period = found(bf.predict(*unions, where="years_ago < 10", **QUICK))
    total = 0.4 + 0.28 * years_married(20)
    expected = {"births per woman": total / 2, "total fertility rate": total}
    expected["marital: share of time married"] = years_married(20) / 20
    assert period[list(expected)].tolist() == pytest.approx(list(expected.values()), rel=0.02)
    within = found(bf.predict(*unions, where="marital == 'married'", **QUICK))
    assert within["total fertility rate"] == pytest.approx(6, rel=0.03)


@pytest.fixture(scope="module")
def places(make):
    model = bf.Model(
        births=bf.Birth(age=(20, 40), formula="place"),
        care=bf.ChildOutcome(outcome="hospital", family="logit", formula="place"),
        death=bf.ChildDeath(until=1, formula="sex + hospital + steps(years_ago, [10])"),
    )
    truth = {"births Intercept": np.log(0.1), "births place village": np.log(2)}
    truth |= {"care Intercept": np.log(3), "care place village": -np.log(9), "death Intercept": np.log(0.1)}
    truth |= {"death sex male": np.log(1.5), "death hospital": np.log(0.5), "death years_ago 10+": np.log(2)}
    return known(make, model, make.women(400, follow=40, place=np.tile(["town", "village"], 200)), truth)


def dying(*hazards):
    return 1000 * -np.expm1(-np.array(hazards))


def test_results_by_group_and_for_a_period(places):
    options, name = {"values": {"sex": "female"}} | QUICK, "deaths per 1,000 by age 1"
    result = bf.predict(*places, by="place", where="years_ago < 10", **options)
    assert result.summary.columns[0] == "group" and "village" in repr(result)
    for place, births, care in (("town", 2, 0.75), ("village", 4, 0.25)):
        own = found(result, group=place)
        expected = [births / 2, 1000 * care, dying(0.05, 0.1) @ [care, 1 - care]]
        assert own[["births per woman", "hospital per 1,000", name]].tolist() == pytest.approx(
            expected, rel=0.02
        )
    villagers = found(bf.predict(*places, where="place == 'village'", **options))
    assert villagers["children"] == pytest.approx(4, rel=0.015)
    by_sex = bf.predict(*places, by="sex", where="birth_year < 1980.25", values={"hospital": 0}, **QUICK)
    assert [found(by_sex, group=sex)[name] for sex in ("female", "male")] == pytest.approx(dying(0.2, 0.3))


def test_groups_of_a_number_or_a_yes_no(places):
    women = places[1].women
    histories = replace(
        places[1], women=women.assign(rural=women["place"] == "village", ward=np.tile([2.0, np.nan], 200))
    )
    rural = bf.predict(places[0], histories, by="rural", **QUICK)
    assert [found(rural, group=own)["children"] for own in ("False", "True")] == pytest.approx(
        [2, 4], rel=0.02
    )
    wards = bf.predict(places[0], histories, by="ward", **QUICK)
    assert set(wards.summary["group"]) == {"2"} and any("200 rows of women" in note for note in wards.notes)


def test_an_outcome_can_be_set(places):
    result = bf.predict(
        *places, contrast={"hospital": [0, 1]}, values={"sex": "male"}, where="years_ago < 10", **QUICK
    )
    assert found(result, "difference")["deaths per 1,000 by age 1"] == pytest.approx(
        np.diff(dying(0.15, 0.075))[0]
    )


def test_a_womans_future_follows_from_her_past(make):
    """Under a constant rate and a gamma effect, her further births are negative binomial."""
    model = bf.Model(
        births=bf.Birth(age=(20, 40), effect="fertility"),
        death=bf.ChildDeath(until=1, effect="frailty"),
        effects=bf.Effects(distribution="gamma", correlated=False),
    )
    truth = {"births Intercept": np.log(0.2), "death Intercept": np.log(0.2)}
    fit, _ = known(
        make, model, make.women(300), truth | {"effects sd fertility": 0.5, "effects sd frailty": 1.0}
    )
    born = 1970.25 + np.array([1.0, 3, 5, 7])
    births = pd.DataFrame(
        {"woman_id": 101, "birth_date": born, "death_date": born + np.array([0.5, 0.5, np.nan, np.nan])}
    )
    histories = bf.read_histories(women=make.women(3, follow=np.array([30.0, 30.0, 45.0])), births=births)
    with pytest.warns(bf.BayesfertWarning, match="only 4 real children"):
        result = bf.predict_women(fit, histories, size=500, progress=False)
    for woman, children, deaths, exposure in ((100, 0, 0, 0), (101, 4, 2, 3)):
        own, shape = found(result, woman_id=woman), 4 + children
        expected = {
            "children": children + 2 * shape / 6,
            "chance of a birth": 1 - (1 + 2 / 6) ** -shape,
            "chance of a birth within 5 years": 1 - (1 + 1 / 6) ** -shape,
            "deaths per 1,000 by age 1": 1000 * (1 - (1 + 0.2 / (1 + 0.2 * exposure)) ** -(1 + deaths)),
        }
        assert own[list(expected)].tolist() == pytest.approx(list(expected.values()), rel=0.025)
    assert found(result, woman_id=102)["further children"] == 0

    # A higher rate also means that her four births say less for her effect, which narrows the interval.
    unsure = make.with_draws(fit, [np.log(0.2), np.log(0.2), 0.5, 1.0], [0.3, 1e-9, 1e-9, 1e-9])
    summary = bf.predict_women(unsure, histories, [101], draws=200, size=200, progress=False).summary
    rate = 2 * np.exp([-0.588, 0.588])
    assert summary.loc[1, ["lower", "upper"]].tolist() == pytest.approx(8 * rate / (4 + rate), rel=0.08)


def test_a_womans_state_goes_on_from_where_it_is(unions):
    fit, histories = unions
    last = histories.changes.groupby("woman_id")["marital"].last()
    woman = next(own for own in last.index[last == "married"] if own % 2 == 0)
    own = found(bf.predict_women(fit, histories, [woman], years=[5], progress=False))
    assert own["marital: separated in 5 years"] == pytest.approx(1 - np.exp(-0.25), abs=0.008)
    assert own["marital: ever married within 5 years"] == 1


def test_bad_questions_are_refused(spacing, unions, places, bereaved):
    for call, message in [
        (lambda: bf.predict(*spacing, at_least={"interval": 24}), "in years"),
        (lambda: bf.predict(*spacing, at_least={"mother_age": 2}), "shortest interval"),
        (lambda: bf.predict(*spacing, at_least={"interval": 2}, contrast={"interval": [1, 3]}), "of its own"),
        (lambda: bf.predict(*places, by="plaice"), "Did you mean 'place'"),
        (lambda: bf.predict(*places, where="yearsago < 10"), "Did you mean 'years_ago'"),
        (lambda: bf.predict(*places, where="years_ago > 120", **QUICK), "correct where"),
        (lambda: bf.predict(*places, where="previous_child_dead"), "simulated lives have none"),
        (lambda: bf.predict(*places, values={"hospital": 2}), "cannot be 2"),
        (lambda: bf.predict(*spacing, by="sex"), "does not use sex"),
        (lambda: bf.predict(places[0]), "years_ago, which only a real woman"),
        (lambda: bf.predict(spacing[0], where="years_ago < 10"), "give histories"),
        (lambda: bf.predict(*unions, values={"marital": "maried"}), "Did you mean 'married'"),
        (lambda: bf.replacement(*spacing), "zero by assumption"),
        (lambda: bf.predict_women(*bereaved, [100, 7]), "no woman_id 7"),
        (lambda: bf.predict_women(*bereaved, years=[0]), "above 0"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            call()


def test_one_new_woman_needs_no_change_and_no_other_state(make):
    """She has not worked in ten years at a rate of 0.1 times her gamma effect, whose shape is 4."""
    job = bf.Transition(state="works", leaves=0, enters=1, age=(20, 40), effect="drive")
    model = bf.Model(job=job, effects=bf.Effects(distribution="gamma"))
    fit, _ = known(
        make, model, make.women(200, works=0.0), {"job Intercept": np.log(0.1), "effects sd drive": 0.5}
    )
    her = bf.read_histories(
        women=make.women(1, follow=30.0, works=0.0), births=pd.DataFrame(columns=["woman_id", "birth_date"])
    )
    assert bf.woman_effects(fit, her)["estimate"].item() == pytest.approx(digamma(4) - np.log(5), abs=1e-5)
    future = found(bf.predict_women(fit, her, years=[5], progress=False))
    assert future["works: 1 in 5 years"] == pytest.approx(1 - 1.1**-4, abs=0.008)
    shares = found(bf.predict(fit, **QUICK))
    assert shares["works: ever 1 by age 30"] == pytest.approx(1 - np.exp(-1), abs=0.012)


def test_a_long_wait_tells_that_she_has_stopped(make):
    """Her two effects are not independent given her history, so this holds their joint draw to a direct sum."""
    births = bf.Birth(age=(20, 40), effect="pace", stayers="1", stayers_effect="stopping")
    model = bf.Model(births=births, effects=bf.Effects(correlated=False))
    truth = {
        "births Intercept": -1.0,
        "births stayers:Intercept": -1.5,
        "effects sd pace": 0.8,
        "effects sd stopping": 1.5,
    }
    fit, histories = known(make, model, make.women(300, follow=30.0), truth)
    woman = (
        histories.births.groupby("woman_id")["birth_date"]
        .agg(["size", "max"])
        .query("size == 1 and 1973 < max < 1976")
    )
    waited = 1980.25 - woman["max"].iloc[0]
    z = np.linspace(-6, 6, 121)
    rate, stays = np.exp(-1 + 0.8 * z)[:, None], expit(-1.5 + 1.5 * z)
    first = np.exp(-(z[:, None] ** 2 + z**2) / 2) * (1 - stays) * rate * np.exp(-rate * (10 - waited))
    now, later = (np.sum(first * (stays + (1 - stays) * np.exp(-rate * own))) for own in (waited, waited + 5))
    own = found(bf.predict_women(fit, histories, woman.index[:1], years=[5], progress=False))
    assert own["chance of a birth within 5 years"] == pytest.approx(1 - later / now, abs=0.008)


def test_a_window_of_deaths_for_an_invented_child(places, make):
    model = bf.Model(death=bf.ChildDeath(age=(0.25, 1), where="years_ago < 10"))
    fit = make.with_draws(make.fitted(model, places[1]), [np.log(0.2)])
    result = bf.predict(fit, values={"years_ago": 3}, **QUICK)
    assert found(result).tolist() == pytest.approx(dying(0.15))
    assert any("who live to that age" in note for note in result.notes)
    with pytest.raises(bf.InputError, match="Nobody is at risk"):
        bf.predict(fit, values={"years_ago": 12}, **QUICK)


def test_curves_follow_the_new_clocks(unions, make):
    model = unions[0].model.update("within", formula="steps(since(marital), [2]) + children(age=[0, 3])")
    fit = make.fitted(model.update("wed", formula="steps(age, [25])"), unions[1])
    ratios = np.exp(fit.summary().set_index("term")["estimate"])
    since = fit.curve("within", "since( marital )")["estimate"]
    assert since[[0, 1.9, 2, 4]].tolist() == pytest.approx([1, 1, *[ratios["since(marital)"]] * 2])
    young = fit.curve("within", "children(age=[0,3])", at=[0, 2])["estimate"]
    assert young[2] == pytest.approx(ratios["children(age=[0, 3])"] ** 2)
    assert fit.curve("wed", "age").index[[0, -1]].tolist() == [20, 40]
    panels, missing = baselines(fit)
    assert [own.title for own in panels] == [
        "Wed, by age",
        "Within, by time since the last change of 'marital'",
    ] and not missing
    with pytest.warns(bf.BayesfertWarning, match="zero throughout"):
        bf.predict(fit, unions[1], values={"marital": "married"}, draws=40, size=100, progress=False)


def test_an_outcome_of_recent_births_leaves_the_others_in_their_own_group(places, make):
    births = places[1].births
    histories = replace(
        places[1], births=births.assign(hospital=births["hospital"].where(births["birth_date"] > 1980.25))
    )
    model = bf.Model(
        births=bf.Birth(age=(20, 40)),
        care=bf.ChildOutcome(outcome="hospital", family="logit", where="years_ago < 10"),
        death=bf.ChildDeath(until=1, formula="hospital", missing="group"),
    )
    truth = np.log([0.2, 1, 0.1, 0.5, 3])
    result = bf.predict(make.with_draws(make.fitted(model, histories), truth), histories, **QUICK)
    assert found(result)["deaths per 1,000 by age 1"] == pytest.approx(
        dying(0.1, 0.05, 0.3, 0.3).mean(), rel=0.02
    )
    for unsound in (model.update("care", where=None), model.replace(care=None)):
        with pytest.warns(bf.BayesfertWarning, match="biases the simulated risks"):
            bf.predict(make.fitted(unsound, histories), histories, draws=40, size=100, progress=False)


def test_a_groups_mean_is_that_of_all_its_women_whoever_is_chosen(make):
    """The same fit with each village's mean as a plain column must give the same answers."""
    village, x = np.arange(240) // 6, np.random.default_rng(1).normal(size=240)
    women = make.women(
        240, follow=30.0, village=village, x=x, around=pd.Series(x).groupby(village).transform("mean")
    )
    plain = bf.Model(births=bf.Birth(age=(20, 40), formula="around", effect="u"))
    truth = {"births Intercept": np.log(0.2), "births around": 1.0, "effects sd u": 0.7}
    histories = known(make, plain, women, truth)[1]
    results = []
    for term in ("around", "mean(x, by=village)"):
        model = plain.update("births", formula=term, order="2-5")
        fit = make.with_draws(make.fitted(model, histories), list(truth.values()))
        options = {"draws": 10, "size": 100, "seed": 1, "progress": False}
        results.append(
            [
                bf.predict_women(fit, histories, [100, 107, 114], size=20, progress=False).summary[
                    "estimate"
                ],
                bf.counterfactual(
                    fit, histories, scale={"around" if term == "around" else "x": 2}, **options
                ).summary["estimate"],
                bf.check_posterior(fit, histories, **options).table["predicted"],
            ]
        )
    for with_column, with_mean in zip(*results, strict=True):
        np.testing.assert_allclose(with_mean, with_column, rtol=1e-6)


def test_a_name_that_is_both_a_column_and_built_in_chooses_nobody(places):
    fit, histories = places
    women, births = histories.women.assign(cohort=np.arange(400.0) % 4), histories.births
    both = replace(histories, women=women, births=births.assign(birth_year=births["birth_date"] // 1))
    for options in ({"where": "cohort >= 2"}, {"by": "birth_year"}):
        with pytest.raises(bf.InputError, match="both a column and a built-in"):
            bf.predict(fit, both, **options)
