"""The populations of Kravdal (2002) and Andersson, against recursions that share no code with the simulator."""

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.studies.andersson import calibration as swedish
from bayesfert.studies.andersson import paper as andersson
from bayesfert.studies.andersson import study as andersson_study
from bayesfert.studies.andersson.paper import MOTHERS, RISKS, all_models
from bayesfert.studies.calibration import cumulated_fertility, ramps
from bayesfert.studies.fitting import Fitter, agreement, recovery
from bayesfert.studies.kravdal_2002 import calibration as norwegian
from bayesfert.studies.kravdal_2002 import paper as kravdal
from bayesfert.studies.kravdal_2002.paper import IN_1997
from bayesfert.studies.kravdal_2002.study import age_at_risk
from bayesfert.studies.reproduction import Options, crossed


@pytest.fixture(scope="module")
def mothers():
    return andersson.population(40_000)


@pytest.fixture(scope="module")
def coefficients():
    terms = kravdal.true_parameters().groupby(["process", "term"])
    return {key: own["estimate"].to_numpy() for key, own in terms}


@pytest.fixture
def fitter(tmp_path):
    return Fitter(Options(tmp_path, cores=1, progress=False))


def test_swedish_births_are_those_expected(mothers):
    expected = MOTHERS * swedish.expected_births(andersson.calibrated())
    cells = andersson_study.count_cells(mothers)
    assert expected[0] == pytest.approx(511_302, rel=0.001)
    poisson_error = np.sqrt(expected * MOTHERS / len(mothers.women))
    assert (np.abs([cell.ours for cell in cells] - expected) < 3.5 * poisson_error).all()
    assert [cell.used_in_calibration for cell in cells] == [True] + [False] * 9


def test_swedish_calibration_repeats(data_folder):
    assert swedish.calibrate(data_folder / "hfd" / "ccfrVHbo.txt") == pytest.approx(
        andersson.calibrated(), abs=0.002
    )


@pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")
def test_selection_makes_anderssons_gradient(mothers, fitter):
    models = all_models()
    separate, joint = (fitter(name, models[name], mothers) for name in ("Model 2", "Model 3"))
    assert recovery(joint, andersson.true_parameters()).frame["z"].abs().max() < 3.5
    curve = separate.curve("later_births", "order", at=[4, 5, 6])
    np.testing.assert_allclose(curve["estimate"], RISKS["Model 2"]["order"][:3], rtol=0.1)


def test_a_selective_first_interval_misleads_unless_it_is_modelled(fitter):
    models = all_models()
    start = andersson.mothers_of_two(12_000, seed=1)
    histories = models["Model 6"].simulate(start, andersson.scenario_parameters(False, 1), seed=1)
    (wrong, wrong_error), (right, right_error) = (
        andersson_study.estimate(fitter(name, models[name], histories).summary(), "interval 19-30 months")
        for name in ("Model 5", "Model 6")
    )
    assert wrong - 1 > 3 * wrong_error
    assert abs(right - 1) < 3 * right_error


def test_a_kept_fit_serves_only_the_same_model_and_data(fitter, tmp_path):
    model = bf.Model(later=bf.Birth(order="3+"))
    one, again, other = (fitter("a", model, andersson.population(300, seed)) for seed in (1, 1, 2))
    assert one.run == again.run
    assert one.run["log_likelihood"] != other.run["log_likelihood"]
    assert len(list(tmp_path.glob("replications/*.nc"))) == 2


def test_a_miss_is_called_one():
    assert agreement("x", {"a": (1.09, 1), "b": (1.7, 2)}).endswith("Not within 10%: b (-15%).")


def test_a_crossed_table_keeps_the_order_of_its_rows_and_shows_what_is_missing():
    rows = [("z", "second", 1.254, 0.04), ("z", "first", np.nan, 2.0), ("a", "second", 0.5, np.nan)]
    shown = crossed(pd.DataFrame(rows, columns=["model", "row", "x", "sd"]), ["model"], "row", "x", "sd")
    assert list(shown) == ["model", "second", "first"]
    assert shown.fillna("").to_numpy().tolist() == [["z", "1.25 (0.04)", "none (2.00)"], ["a", "0.50", ""]]


def test_norwegian_truth_has_the_published_period_effects(coefficients):
    columns = ramps(np.array(1997.5), np.arange(1960, 1996, 2.5), 1977.5)
    for birth, published in IN_1997["joint"].items():
        assert np.exp(columns @ coefficients[birth, "year"]) == pytest.approx(published, abs=0.001)


def test_norwegian_births_are_those_expected(coefficients):
    women, cohorts = 20_000, np.array(kravdal.COHORTS)
    by_age = norwegian.expected_births(coefficients, cohorts)
    last = np.searchsorted(norwegian.EDGES, np.minimum(kravdal.END - cohorts - 0.5, 40))
    expected = by_age[np.arange(len(cohorts)), last].mean(axis=0)
    children = np.bincount(kravdal.population(women).mother, minlength=women)
    found = (children[:, None] >= np.arange(1, 5)).mean(axis=0)
    assert (np.abs(found - expected) < 3 * np.sqrt(expected * (1 - expected) / women)).all()


def test_norwegian_truth_is_near_norway(coefficients, data_folder):
    cohorts, ages = np.arange(1952, 1963), np.array([25, 30, 35])
    real = cumulated_fertility(data_folder / "hfd" / "ccfrVHbo.txt", "NOR", cohorts, ages)[..., :4]
    ours = norwegian.expected_births(coefficients, cohorts)[:, np.searchsorted(norwegian.EDGES, ages)]
    np.testing.assert_allclose(ours, real, atol=0.035)


def test_kravdals_variants_cover_the_same_births():
    joint, histories = bf.Model.load("kravdal_2002"), kravdal.population(4000)
    variants = (joint, kravdal.unsplit(joint), kravdal.proxy(joint))
    split, unsplit, proxy = (model.episodes(histories).risk_sets for model in variants)
    assert unsplit["first"].events == split["first_young"].events + split["first_old"].events
    assert unsplit["first"].exposure == pytest.approx(
        split["first_young"].exposure + split["first_old"].exposure
    )
    assert {name: own.events for name, own in proxy.items()} == {n: split[n].events for n in kravdal.LATER}
    assert kravdal.two_effects(joint).effect_names == ("fertility", "quantum")

    periods = {name: own.episodes(histories).risk_sets for name, own in kravdal.period_models(joint).items()}
    order = histories.births.groupby("woman_id").cumcount().to_numpy() + 1
    from_1941 = histories.women["birth_date"].to_numpy()[histories.mother] >= 1941
    for number, birth in enumerate(kravdal.LATER, 2):
        events = {name: own[birth].events for name, own in periods.items()}
        assert events["period only"] == events["ages 15-30"] + events["ages 30-40"] == split[birth].events
        assert events["born from 1941"] == pytest.approx((from_1941 & (order == number)).sum(), abs=5)


def test_the_age_of_those_at_risk_of_a_second_birth():
    women = pd.DataFrame({"woman_id": range(5), "birth_date": [1950.5, 1954.5, 1950.5, 1935.5, 1951.5]})
    births = pd.DataFrame(
        {"woman_id": [0, 1, 1, 2, 2, 3], "birth_date": [1975.1, 1976.1, 1979.1, 1972.1, 1974.1, 1960.1]}
    )
    histories = bf.read_histories(women=women.assign(end_date=1998.0), births=births, dates="decimal")
    assert age_at_risk(histories, 1977.5) == (27 + 23) / 2
