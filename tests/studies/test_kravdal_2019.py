"""The calibration and design of the study, and its command at a tiny size."""

from dataclasses import replace
from functools import partialmethod

import numpy as np
import pandas as pd
import pytest
from command_line import exit_status
from threadpoolctl import threadpool_limits

import bayesfert as bf
from bayesfert.histories.readers.reading import read_women
from bayesfert.studies.kravdal_2019 import calibration, paper, population, study, varying_effects


def test_the_stored_coefficients_are_what_the_calibration_gives(data_folder):
    stored = pd.read_csv(paper.CALIBRATED, dtype={"level": str}, keep_default_na=False)
    with threadpool_limits(1):
        again = calibration.calibrate(data_folder / "hfd" / "ccfrVHbo.txt")
    pd.testing.assert_frame_equal(again, stored, atol=2e-3, check_dtype=False)


def test_without_effects_the_simulator_gives_norway():
    """The calibration has its own arithmetic, so this also checks the simulator and the parameters' names."""
    parameters = paper.true_parameters()
    parameters.loc[parameters["term"] == "sd", "estimate"] = 0.0
    women = paper.basis(60_000)
    histories = bf.Model.load("kravdal_2019").simulate(women, parameters, seed=1)
    births = histories.births.assign(cohort=women["birth_date"].to_numpy()[histories.mother])
    births = births.assign(order=births.groupby("woman_id").cumcount() + 1)
    # The Human Fertility Database's means for the cohorts of 1952-59.
    own = births[births["cohort"].between(1952, 1959)]
    reached = own.groupby("order").size().to_numpy() / women["birth_date"].between(1952, 1959).sum()
    assert reached[1:4] / reached[:3] == pytest.approx([0.842, 0.436, 0.253], abs=0.015)
    assert reached[0] == pytest.approx(0.882, abs=0.01)
    ages = (own["birth_date"] - own["cohort"]).groupby(own["order"]).mean()
    assert ages[:3].tolist() == pytest.approx([24.4, 27.85, 31.3], abs=0.25)
    assert births["death_date"].notna().mean() == pytest.approx(0.008, abs=0.001)


def test_the_population():
    histories = population(1500, seed=2)
    assert histories.whole_years
    assert histories.women.groupby("birth_date").size().tolist() == [100] * 15
    shares = histories.women["education"].value_counts(normalize=True, sort=False).to_dict()
    assert shares == pytest.approx(paper.EDUCATION, abs=0.005)
    assert histories.births.groupby("woman_id").size().max() == 5
    assert histories.births.equals(population(1500, seed=2).births)
    assert len(paper.true_parameters()) == 127


@pytest.mark.parametrize("name", paper.TABLES)
def test_every_table_prints_the_true_values_that_are_simulated(name):
    simulated = paper.true_parameters().set_index(["process", "term", "level"])["estimate"].to_dict()
    for variable, group, true in study.published(name)[["variable", "group", "true"]].to_numpy(object):
        if variable == "birth_year" and group:
            assert true == pytest.approx(-0.02 * (int(group) - 1980))
        elif variable not in paper.EXTRA:
            assert true == simulated.get(study.parameter(paper.TABLES["4"][1][0], variable, group), 0)


def test_our_groups_start_in_the_rows_that_the_paper_fills():
    for name, (_, columns) in paper.TABLES.items():
        for position, column in enumerate(columns, 1):
            rows = study.published(name).dropna(subset=str(position)).query("group != ''")
            for variable, own in rows[rows["variable"].isin(list(paper.SCALES))].groupby("variable"):
                assert own["group"].astype(int).tolist()[1:] == column.cuts(variable)


def test_table_4_fits_the_built_in_model():
    assert paper.TABLES["4"][1][0].model() == bf.Model.load("kravdal_2019")


@pytest.mark.parametrize(("name", "shifted"), [("G", 0.5), ("H", 0.5), ("K", 0.25)])
def test_the_further_variables_are_simulated_and_observed_only_in_table_6(name, shifted):
    experiment = paper.experiments(read_women(paper.basis(2000)), seed=1)[name, 10]
    term = paper.EXTRA[name]
    assert experiment.parameters.set_index("term").loc[term, "estimate"].tolist() == [1.1, 1.1, 0.8]
    histories = experiment.population(1)
    high = histories.women["G"].to_numpy() > (0.67 if name == "K" else 0)
    assert high.mean() == pytest.approx(shifted, abs=0.04)
    children = np.bincount(histories.mother, minlength=2000)
    assert children[high].mean() > children[~high].mean() + 1
    observed = ["G" in own.model.covariates for own in experiment.estimators.values()]
    assert observed == {"G": [True], "H": [True, False], "K": [False]}[name]


def test_without_effects_a_process_for_each_birth_gives_the_same_parities():
    joint, women = bf.Model.load("kravdal_2019"), paper.basis(20_000)
    reached = []
    for model, parameters in ((joint, paper.true_parameters()), varying_effects.by_birth(joint, [0.5] * 5)):
        parameters.loc[parameters["term"] == "sd", "estimate"] = 0.0
        children = np.bincount(model.simulate(women, parameters, seed=1).mother, minlength=len(women))
        reached.append((children[:, None] >= np.arange(1, 6)).mean(axis=0))
    assert (
        np.abs(reached[1] - reached[0]) < 4 * np.sqrt(2 * reached[0] * (1 - reached[0]) / len(women))
    ).all()
    assert len(model.effect_names) == 6


@pytest.mark.parametrize("level", ["10", "14+"])
def test_the_loadings_give_each_level_of_education_its_sd(level):
    joint, women, parameters = bf.Model.load("kravdal_2019"), paper.basis(1000), paper.true_parameters()
    parameters.loc[parameters["level"] == "fertility", "estimate"] = varying_effects.BY_EDUCATION[level]
    model, truth = varying_effects.by_education(joint)
    loaded = model.simulate(women, truth, seed=1)
    ours, plain = (
        own.births.loc[women["education"].to_numpy()[own.mother] == level, "birth_date"].tolist()
        for own in (loaded, joint.simulate(women, parameters, seed=1))
    )
    assert len(ours) > 300
    assert ours == plain


@pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")
def test_years_without_a_death_do_not_stop_a_sibling_model_from_converging():
    """In this population, the search for their coefficient needs more than four Newton steps."""
    name, whole = (
        "sibling: age 3, birth year 5",
        paper.experiments(read_women(paper.basis()), seed=1)["main", 100],
    )
    outcome = replace(whole, estimators={name: whole.estimators[name]}).outcome(1)[name]
    assert outcome["failure"] is None
    assert [level for _, _, level, _, sd, *_ in outcome["rows"] if np.isnan(sd)] == ["2007+"]


def command(*arguments):
    return exit_status("reproduce", *arguments)


def test_the_command_at_a_tiny_size(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(study, "QUICK_WOMEN", 4000)
    monkeypatch.setattr(study, "DRAWS", 40)
    monkeypatch.setattr(bf.Model, "fit", partialmethod(bf.Model.fit, method="laplace"))
    for name in ("2", "5", "6", "7", "A-2"):
        monkeypatch.delitem(paper.TABLES, name)
    monkeypatch.setattr(varying_effects, "SCENARIOS", ["by-birth"])
    arguments = ("kravdal-2019", "--out", tmp_path, "--quick", "--replications", 1, "--cores", 1)
    assert command(*arguments) == 3
    printed = capsys.readouterr().out
    assert "small version" in printed
    assert "The posterior: NOT CONVERGED" in printed
    for name in [*(f"table-{name.lower()}" for name in paper.TABLES), "table-4-posterior", "accuracy"]:
        assert "small version" in (tmp_path / f"{name}.md").read_text()
        assert len(pd.read_csv(tmp_path / f"{name}.csv")) >= 10
    assert (tmp_path / "figure-1.png").read_bytes().startswith(b"\x89PNG")

    bias = pd.read_csv(tmp_path / "varying-effects.csv").set_index("term").loc[paper.TREND]
    fitted = pd.read_csv(tmp_path / "replications" / "by-birth-10" / "summary.csv").set_index("term")
    assert bias["bias"] == pytest.approx(fitted.loc[paper.TREND, "mean"] + 0.02, abs=1e-5)

    text = (tmp_path / "comparison.csv").read_text()
    assert text.startswith("table,column,row,published,ours,mc_error,used_in_calibration\n")
    assert "\n4,true,Previous interval 4,-0.05,-0.05,0,true\n" in text
    table = pd.read_csv(tmp_path / "comparison.csv", dtype={"table": str}).set_index(
        ["table", "column", "row"]
    )
    assert table.index.is_unique
    assert table.loc[("3", "2 years", "Maternal age 29")].tolist() == [0, 0, 0, True]
    # A cell is the saved estimate of the parameter that its row and column name.
    saved = pd.read_csv(tmp_path / "replications" / "main-100" / "summary.csv").set_index(
        ["estimator", "level"]
    )
    own = saved.loc["sibling: age 5, birth year linear"].loc["22-27", "mean"]
    assert table.loc[("3", "5 years", "Maternal age 22")].tolist() == pytest.approx(
        [0.0, own, np.nan, False], nan_ok=True, abs=1e-5
    )

    monkeypatch.setattr(bf.Model, "fit", None)
    assert command(*arguments) == 3
    assert (tmp_path / "comparison.csv").read_text() == text
    assert command(*arguments, "--seed", 2) == 2
    assert "holds another run (seed: 1)" in capsys.readouterr().err


def test_bad_commands(tmp_path, capsys):
    assert command("kravdal2019", "--out", tmp_path) == 2
    assert "Did you mean 'kravdal-2019'" in capsys.readouterr().err
    assert command("kravdal-2019", "--out", tmp_path, "--data", "x") == 2
    assert "no use for --data" in capsys.readouterr().err
    (tmp_path / "README.md").write_text("mine")
    assert command("kravdal-2019", "--out", tmp_path) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
