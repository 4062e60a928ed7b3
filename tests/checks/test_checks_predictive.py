from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from checks_helpers import TRUTH, fitted, joint, parameters, values, with_draws, women

import bayesfert as bf
from bayesfert.predictions.coefficients import Coefficients
from bayesfert.simulation.runner import Runner
from bayesfert.spreadsheets import guarded


def check(fit, histories, **options):
    return bf.check_posterior(fit, histories, **{"draws": 15, "seed": 1} | options)


def missed(result):
    return set(result.table["statistic"][result.table["missed"]])


@pytest.fixture(scope="module")
def result(sound, lives):
    return check(sound, lives, draws=40)


def test_the_true_model_misses_nothing_and_its_ranges_are_not_idle(result):
    table = result.table
    assert table["statistic"].nunique() == 11 and not missed(result)
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.85
    assert (values(result, "childless", "upper") - values(result, "childless", "lower")).max() < 10
    assert "misses none of 11" in repr(result)


def test_a_model_without_frailty_visibly_misses_deaths_per_mother(without_frailty, lives):
    result = check(without_frailty, lives)
    assert {"deaths_per_mother", "mortality_by_siblings"} <= missed(result)
    assert "mortality_by_age" not in missed(result)
    observed, lower, upper = (
        values(result, "deaths_per_mother", key) for key in ("observed", "lower", "upper")
    )
    assert observed["0"] > upper["0"] and observed["1"] < lower["1"] and observed["4+"] > upper["4+"]
    assert "<li>Deaths per mother" in result._repr_html_()
    circled = result.plot("deaths_per_mother").axes[0].lines[-1].get_ydata()
    assert list(circled) == list(observed[values(result, "deaths_per_mother", "missed")])


def test_a_value_outside_its_range_is_not_passed_in_silence(sound, lives):
    draws = sound.draws[0].copy()
    draws[:, (sound.summary()["process"] == "death").to_numpy()] += 0.3
    result = check(with_draws(sound, draws), lives, draws=10)
    assert values(result, "mortality_by_age")["12"] < values(result, "mortality_by_age", "lower")["12"]
    chance, within = result._repr_html_().split("rule out chance")[1].split("Within the range")
    assert "Child mortality, by age" in chance and "Women still childless" in within


def test_a_simulated_death_hastens_the_next_birth(sound, lives):
    draws = sound.draws[0].copy()
    draws[:, (sound.summary()["term"] == "last_child_dead").to_numpy()] = 0
    assert "interval_after_death" in missed(check(with_draws(sound, draws), lives))


def test_observed_values_are_those_counted_from_the_tables(result, lives):
    mothers = lives.women.set_index("woman_id")
    births = lives.births.assign(age=lambda t: t["birth_date"] - t["woman_id"].map(mothers["birth_date"]))
    old = mothers.index[mothers["end_date"] - mothers["birth_date"] >= 30]
    by_30 = births["woman_id"].isin(old) & (births["age"] < 30)
    assert values(result, "mean_parity")["30"] == pytest.approx(by_30.sum() / len(old))
    # Every woman is seen to 25, so the life table is a plain share.
    first = births.groupby("woman_id")["age"].min()
    assert values(result, "childless")["25"] == pytest.approx(100 - 100 * (first < 25).sum() / len(mothers))
    deaths = births.groupby("woman_id")["death_date"].count().clip(upper=4)
    shares = 100 * deaths.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(values(result, "deaths_per_mother"), shares)
    assert values(result, "mortality_by_age")["12"] == pytest.approx(
        1000 * births["death_date"].notna().mean(), rel=0.02
    )


def test_survey_weights_count_in_the_real_and_the_simulated_lives():
    fast = np.arange(600) % 2 == 0
    model = bf.Model(first=bf.Birth(order=1, age=(18, 40), formula="fast"), survey=bf.Survey(weights=True))
    table = women(600, fast=fast, weight=np.where(fast, 9.0, 1.0))
    lives = model.simulate(table, parameters({"first Intercept": -3, "first fast": 2}), seed=1)
    result = check(fitted(model, lives), lives)
    age = table["woman_id"].map(lives.births.set_index("woman_id")["birth_date"]) - table["birth_date"]
    expected = 100 * np.average(~(age < 25), weights=table["weight"])
    assert values(result, "childless")["25"] == pytest.approx(expected) and expected < 20
    assert not missed(result) and "survey's weights" in " ".join(result.notes)


def test_deaths_that_the_model_does_not_cover_still_act_on_births(lives):
    model = bf.Model(**{name: joint().processes[name] for name in ("first", "later")})
    fit = fitted(model, lives)
    result = check(fit, lives)
    observed, predicted = (values(result, "mean_parity", key)["35"] for key in ("observed", "predicted"))
    assert predicted == pytest.approx(observed, rel=0.05)
    draw = Coefficients.of_fit(fit, 1, np.random.default_rng(1)).parameters(model, 0)
    simulated = Runner(model, lives).run([draw], 1).lives
    assert np.isfinite(simulated.death_date).mean() == pytest.approx(
        lives.births["death_date"].notna().mean(), rel=0.1
    )
    assert "does not cover" in " ".join(result.notes)


def whole_years():
    truth = {key.replace("1+", "2+"): value for key, value in (TRUTH | {"later Intercept": -3.6}).items()}
    model = joint(family="logit")
    return model, model.simulate(women(700, whole_years=True), parameters(truth), seed=1)


def months_and_lost_children():
    lives = joint().simulate(women(700), parameters(TRUTH), seed=2)
    births = lives.births
    born, age = (np.floor(births["birth_date"] * 12) + 0.5) / 12, births["death_date"] - births["birth_date"]
    lost = (np.arange(len(births)) % 3 == 0) & ~(age < 0.25)
    age = np.floor(age.mask(lost) * 12) / 12
    births = births.assign(birth_date=born, death_date=np.nan, death_age_min=age, death_age_max=age + 1 / 12)
    births["end_date"] = np.where(lost, np.minimum(born + 0.25, 2020.5), 2020.5)
    return joint(), replace(lives, births=births)


def later_births_and_outcomes():
    model = bf.Model(
        later=bf.Birth(order="2-4", age=(15, 45), formula="steps(duration, [1])", stayers="1"),
        size=bf.ChildOutcome(outcome="kilos", family="gaussian", formula="1", effect="build"),
        effects=bf.Effects(distribution="mass_points"),
    )
    truth = {"later Intercept": -5, "later duration 1+": 4, "later stayers:Intercept": -1}
    truth |= {"size Intercept": 3, "size sigma": 0.4, "effects mass 1": 0.3, "effects mass 2": 0.7}
    truth |= {"effects point build,1": -0.7, "effects point build,2": 0.3}
    return model, model.simulate(women(700), parameters(truth), seed=1)


def spells():
    model = bf.Model(job=bf.Spell(formula="box_cox(duration, [0])"))
    ends = np.random.default_rng(1).weibull(1.5, 600) * 4
    table = {"woman_id": np.arange(600) // 2, "spell_id": np.arange(600) % 2, "start": 0.0}
    return model, bf.read_histories(
        spells=pd.DataFrame(table | {"stop": ends.clip(max=6), "event": 1 * (ends < 6)})
    )


@pytest.mark.parametrize(
    ("case", "statistic"),
    [
        (whole_years, "interval_after_death"),
        (months_and_lost_children, "deaths_per_mother"),
        (later_births_and_outcomes, "size_siblings"),
        (spells, "job_survival"),
    ],
)
def test_true_models_of_other_kinds_miss_nothing(case, statistic):
    model, histories = case()
    result = check(fitted(model, histories), histories)
    assert len(values(result, statistic)) and not missed(result)
    assert result.table["observed"].between(result.table["lower"], result.table["upper"]).mean() > 0.85


def test_each_copy_of_the_women_lives_under_its_own_draw(sound, lives):
    draws = Coefficients.of_fit(sound, 2, np.random.default_rng(1))
    draws.values[0, draws.keys.index(("first", "Intercept", ""))] = -50
    sets = [draws.parameters(sound.model, draw) for draw in range(2)]
    mother = Runner(sound.model, lives).run(sets, 1).lives.mother
    assert mother.min() >= 1500 and len(mother) == pytest.approx(len(lives.births), rel=0.1)


def test_arviz_plots_the_result(result, lives):
    import arviz as az
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    assert int(result.idata["observed_data"]["children"].sum()) == len(lives.births)
    assert result.idata["posterior_predictive"]["deaths"].shape == (1, 40, 1500)
    plot = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_rootogram
    plot(result.idata, var_names=["deaths"])
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def test_a_seed_repeats_the_check_of_a_sample_and_the_notes_say_so(sound, lives):
    first, second = (check(sound, lives, size=200, draws=10) for _ in range(2))
    pd.testing.assert_frame_equal(first.table, second.table)
    assert "200 of the 1,500 women" in " ".join(first.notes)


def test_a_prior_far_from_the_data_is_shown_up(lives):
    def prior_check(prior):
        model = bf.Model(
            first=bf.Birth(order=1, age=(18, 40), formula="1"), priors={"first.Intercept": prior}
        )
        return bf.check_prior(model, lives, draws=40, size=200, seed=1)

    near, far = prior_check("normal(-1.6, 1)"), prior_check("normal(-5, 0.01)")
    assert not missed(near) and "childless" in missed(far)
    assert values(far, "childless", "predicted")["25"] == pytest.approx(100 * np.exp(-7 * np.exp(-5)), abs=1)
    assert far.idata["prior_predictive"]["children"].shape == (1, 40, 200)


def test_a_prior_that_gives_many_women_25_births_does_not_pass(lives):
    def prior_check(prior):
        model = bf.Model(later=bf.Birth(order="2+"), priors={"later.Intercept": prior})
        return bf.check_prior(model, lives, draws=40, size=100, seed=1)

    wide, narrow = prior_check("normal(-1.5, 2.5)"), prior_check("normal(-1.8, 0.4)")
    assert "runaway" in missed(wide) and "impossible lives" in " ".join(repr(wide).split())
    assert wide.plot("runaway").axes and wide.idata["prior_predictive"]["runaway"].mean() > 10
    assert "25 births" not in repr(narrow)


def test_bad_input_is_refused(sound, lives, result):
    for call, message in [
        (lambda: bf.check_posterior(sound.model, lives), "must be a Fit"),
        (lambda: bf.check_posterior(sound, lives.women), "must be Histories"),
        (lambda: bf.check_posterior(sound, lives, draws=9), "from 10 up"),
        (lambda: bf.check_posterior(sound, lives, draws=201), "has 200 draws"),
        (lambda: bf.check_prior(sound, lives), "fit.model"),
        (lambda: check(sound, lives.without(np.arange(3, 1500), "few")), "too little to check"),
        (lambda: result.plot("death_per_mother"), "Did you mean 'deaths_per_mother'"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            call()


def test_labels_that_were_guarded_for_spreadsheets_still_simulate(tmp_path):
    model = bf.Model(first=bf.Birth(order=1, age=(18, 40), formula="kind"))
    table = parameters({"first Intercept": -50, "first kind =b": 52})
    table.assign(level=table["level"].map(guarded)).to_csv(tmp_path / "summary.csv", index=False)
    lives = model.simulate(women(10, kind=["+a", "=b"] * 5), tmp_path / "summary.csv", seed=1)
    assert list(lives.mother) == [1, 3, 5, 7, 9]


def test_a_plot_has_every_category_under_its_own_label():
    labels = ["$5^$", *"bcdefgh"]
    women = pd.DataFrame({"woman_id": range(160), "job": labels * 20})
    histories, model = (
        bf.read_histories(women=women),
        bf.Model(p=bf.WomanOutcome(outcome="job", family="multinomial")),
    )
    figure = check(model.fit(histories, method="mle", seed=1, progress=False), histories).plot()
    assert len(figure.axes[0].get_legend().get_texts()) == 8
    figure.draw_without_rendering()
