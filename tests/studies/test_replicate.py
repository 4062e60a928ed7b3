"""Replications in this process: the summary, the seeds, failed fits, and the folder."""

import json

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.histories.readers.reading import read_women
from bayesfert.siblings import fit_siblings
from bayesfert.studies.replication import workers
from bayesfert.studies.replication.experiment import Estimator, Experiment
from bayesfert.studies.replication.results import Replications

COLUMNS = ["process", "term", "level", "estimate"]
BIRTH = bf.Birth(family="logit", age=(20, 30))
TRUTH = pd.DataFrame(
    [("birth", "Intercept", "", -1.0), ("death", "Intercept", "", -2.0), ("death", "order", "2+", 0.5)],
    columns=COLUMNS,
)


def with_deaths(formula):
    return bf.Model(birth=BIRTH, death=bf.ChildDeath(family="logit", until=1, formula=formula))


MODEL = with_deaths("steps(order, [2])")


def run(model=MODEL, women=300, parameters=TRUTH, **options):
    defaults = {"replications": 3, "seed": 1, "cores": 1, "progress": False}
    return bf.replicate(model, women, parameters, **(defaults | options))


@pytest.fixture(scope="module")
def three():
    return run()


@pytest.fixture
def numbers_run(monkeypatch):
    numbers, run_job = [], workers.run_job

    def counting(experiment, number):
        numbers.append(number)
        return run_job(experiment, number)

    monkeypatch.setattr(workers, "run_job", counting)
    return numbers


def from_rows(*fits, fitted=MODEL):
    experiment = Experiment(MODEL, 10, TRUTH, {"m": Estimator(fitted)}, seed=1)
    outcomes = {
        number: {"m": {"rows": rows, "failure": None if rows else "No maximum.", "warnings": []}}
        for number, rows in enumerate(fits, 1)
    }
    return Replications(experiment, outcomes)


def test_the_summary_worked_by_hand():
    name = ["death", "order", "2+"]
    result = from_rows(
        [[*name, 0.4, 0.1, 0.2, 0.6]],
        [[*name, 0.8, 0.1, 0.6, 1.0]],
        [],
        [[*name, -17.0, np.nan, np.nan, np.nan]],
    )
    expected = {"truth": 0.5, "mean": 0.6, "sd": 0.08**0.5, "mc_error": 0.2, "bias": 0.1, "rmse": 0.05**0.5}
    expected |= {"coverage": 0.5, "replications": 2, "failures": 2}
    assert result.summary().loc[0, list(expected)].to_dict() == pytest.approx(expected)
    assert "m: 1 of 4 fits failed (replications 3, left out). No maximum." in repr(result)


def test_a_namesake_with_another_reference_has_no_truth_unless_given():
    rows = [["death", "Intercept", "", -1.0, 0.1, -1.2, -0.8], ["death", "order", "2+", 0.4, 0.1, 0.2, 0.6]]
    result = from_rows(rows, fitted=with_deaths("steps(order, [1.5, 2], ref=1.7)"))
    assert result.summary()[["truth", "bias", "rmse", "coverage"]].isna().all(axis=None)
    assert result.summary(TRUTH)["coverage"].tolist() == [0, 1]


def test_the_true_model_is_unbiased_and_covers():
    summary = run(replications=20, siblings={"within": MODEL}, fits={"plain": MODEL}).summary()
    assert summary["estimator"].tolist() == ["plain"] * 3 + ["within"]
    assert (summary["bias"].abs() < 3.5 * summary["mc_error"]).all()
    assert (summary["coverage"] > 0.8).all()


def test_a_sibling_estimate_is_that_of_the_whole_population():
    experiment = Experiment(MODEL, 300, TRUTH, {"within": Estimator(MODEL, siblings=True)}, seed=1)
    whole = fit_siblings(MODEL, experiment.population(1), method="mle", progress=False).summary()
    (row,) = experiment.outcome(1)["within"]["rows"]
    assert row[3:5] == pytest.approx(whole.loc[0, ["estimate", "sd"]].tolist(), abs=1e-5)


def test_a_replication_depends_on_the_seed_and_its_number_alone(three):
    other = run(replications=2, fits={"first": with_deaths("1"), "model": MODEL}).estimates
    assert (
        other.query("estimator == 'model'")["estimate"].tolist() == three.estimates["estimate"].tolist()[:6]
    )
    assert three.estimates["estimate"].is_unique
    assert not set(run(seed=2).estimates["estimate"]) & set(three.estimates["estimate"])


def test_failed_fits_are_counted_shown_and_not_repeated(tmp_path, numbers_run):
    models = {"good": MODEL, "bad": with_deaths("mother_age + birth_year")}
    for _ in range(2):
        with pytest.warns(bf.BayesfertWarning, match="bad: 3 of 3 fits failed.*collinear"):
            result = run(siblings=models, out=tmp_path)
    assert numbers_run == [1, 2, 3]
    assert result.failures["estimator"].tolist() == ["bad"] * 3
    assert result.summary()["replications"].tolist() == [3]
    assert len(pd.read_csv(tmp_path / "failures.csv")) == 3


def test_a_fit_that_did_not_converge_is_a_failure(monkeypatch):
    monkeypatch.setattr("bayesfert.results.record.judge", lambda *_: (False, "NOT CONVERGED"))
    with pytest.warns(bf.BayesfertWarning, match="NOT CONVERGED"):
        result = run(replications=1)
    assert result.summary().empty
    assert "1 of 1 fit failed" in repr(result)


def test_a_lack_of_memory_is_not_saved_as_a_failed_fit(tmp_path, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(bf.Model, "fit", exhausted)
    with pytest.raises(MemoryError):
        run(out=tmp_path)
    assert not list(tmp_path.glob("replication-*"))


def test_a_run_is_extended_and_repaired_with_its_recorded_seed(tmp_path, three, numbers_run):
    run(replications=2, out=tmp_path)
    (tmp_path / "replication-0001.json").write_text('{"model": {"ro')
    with pytest.warns(bf.BayesfertWarning, match="replication-0001.json is damaged"):
        resumed = run(out=tmp_path, seed=None)
    assert numbers_run == [1, 2, 1, 3]
    pd.testing.assert_frame_equal(resumed.estimates, three.estimates, check_exact=True)
    assert run(replications=1, out=tmp_path).count == 1


WOMEN = pd.DataFrame({"woman_id": range(300), "birth_date": 1950, "end_date": 1990})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed"),
        ({"women": WOMEN.assign(end_date=1975)}, "women"),
        (
            {"women": read_women(WOMEN, calendar=pd.DataFrame({"year": range(1950, 1991), "wage": 1.0}))},
            "women",
        ),
        ({"parameters": TRUTH.assign(estimate=[-1.0, -2.0, 0.5001])}, "parameters"),
        ({"fits": {"model": with_deaths("1")}}, "estimators"),
        ({"siblings": {"model": MODEL}}, "estimators"),
        ({"method": "laplace"}, "method"),
        ({"correlated": {"G": {}}}, "correlated"),
    ],
)
def test_the_folder_of_another_experiment_is_refused_and_left_alone(tmp_path, change, named):
    run(women=WOMEN, replications=1, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(bf.InputError, match=f"differs in: {named}\\."):
        run(**({"women": WOMEN, "out": tmp_path} | change))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_folder_of_an_earlier_version_resumes(tmp_path, numbers_run):
    run(replications=1, out=tmp_path)
    file = tmp_path / "experiment.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"version": "0.0.1"}))
    run(replications=2, out=tmp_path)
    assert numbers_run == [1, 2]


def test_the_same_tables_in_files_are_the_same_experiment(tmp_path, numbers_run):
    WOMEN.to_csv(tmp_path / "women.csv", index=False)
    TRUTH[::-1].to_csv(tmp_path / "truth.csv", index=False)
    run(women=WOMEN, replications=1, out=tmp_path / "out")
    run(women=tmp_path / "women.csv", parameters=tmp_path / "truth.csv", replications=1, out=tmp_path / "out")
    assert numbers_run == [1]
    assert json.loads((tmp_path / "out" / "experiment.json").read_text())["women"].startswith("300, sha256")


def test_a_slip_in_the_parameters_does_not_claim_the_folder(tmp_path):
    with pytest.raises(bf.InputError, match="no row for death order"):
        run(parameters=TRUTH[:2], out=tmp_path)
    assert run(replications=1, out=tmp_path).count == 1


def test_a_folder_with_other_files_is_refused(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(bf.InputError, match="holds other files"):
        run(out=tmp_path)
    with pytest.raises(bf.InputError, match="cannot be kept"):
        run(out=tmp_path / "summary.csv")
    assert (tmp_path / "summary.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications must be a whole number from 1"),
        ({"seed": -1}, "seed must be"),
        ({"cores": 0}, "cores must be"),
        ({"method": "ml"}, "Did you mean 'mle'"),
        ({"model": "demo"}, "as a bf.Model"),
        ({"fits": [MODEL]}, "models by name"),
        ({"fits": {"a": MODEL}, "siblings": {"a": MODEL}}, "both fits and siblings"),
        ({"fits": {"a": with_deaths("sexx")}}, "'a' uses sexx.*Did you mean 'sex'"),
        ({"scheduler": ""}, "must be an address"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bf.InputError, match=message):
        run(**options)
