"""``bayesfert report``, and what the commands say of a survey."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf

FIT = "fit model.toml data --method mle --no-report --out"


def test_report_puts_runs_side_by_side(run, edit):
    run(f"{FIT} a/run")
    edit("model", '"sex"', '"1"')
    run(f"{FIT} b/run")
    fits = {"a/run": bf.Fit.load("a/run"), "b/run": bf.Fit.load("b/run")}
    assert run("report a/run b/run/fit.nc") == (0, f"{bf.table(fits)}\n", "")
    assert run("report a/run").out == f"{bf.table(fits['a/run'])}\n"
    run("report a/run --out t.csv")
    assert "run" in pd.read_csv("t.csv").columns

    Path("labels.toml").write_text('\ufeffschool = "Skolgång"\r\n"sex.male" = "Boy"\r\n', encoding="utf-8")
    options = "--labels labels.toml --scale coefficient --uncertainty sd --decimals 3 --heading M"
    command = f"report a/run {options} --format latex --out t.md"
    table = bf.table(
        {"M": fits["a/run"]},
        labels={"school": "Skolgång", "sex.male": "Boy"},
        scale="coefficient",
        uncertainty="sd",
        decimals=3,
    )
    assert run(command)[:2] == (0, table.to_latex())
    assert Path("t.md").read_text(encoding="utf-8") == table.to_markdown()

    chosen = bf.table(
        fits, processes="deaths", terms=["sex", "Intercept"], columns="processes", stars=[0.4, 0.1]
    )
    options = (
        "--process deaths --term sex --term Intercept --columns processes --star-level 0.4 --star-level 0.1"
    )
    assert run(f"report a/run b/run {options} --out t.docx")[:2] == (0, f"{chosen}\n")
    assert Path("t.docx").stat().st_size and "*** p < 0.001" in run("report a/run --stars").out

    Path("twice.toml").write_text('sex = "Sex"\nsex.male = "Boy"\n')
    for arguments, words in {
        "a/run --out t.md": "--overwrite",
        "a/run --out t.doc": ".xlsx",
        "a/run a/run": "twice",
        "a/run b/run --heading M": "each of the 2 fits",
        "a/run --labels twice.toml": "quotes on both sides",
        "a/run --labels absent.toml": "cannot be opened",
        "data": "no such file",
    }.items():
        outcome = run(f"report {arguments}")
        assert (outcome.status, outcome.out) == (2, "")
        assert words in outcome.err
    assert run("report a/run --out t.md --overwrite").status == 0


def test_a_label_like_a_formula_is_guarded_and_still_simulates(run, edit):
    edit("women", range(0, 200, 2), "school", "=1+1")
    edit("women", range(1, 200, 2), "school", "0 years")
    Path("model.toml").write_text('[process.births]\ntype = "birth"\nformula = "school"\n')
    run(f"{FIT} run")
    assert pd.read_csv("run/summary.csv")["level"][1] == "'=1+1"
    outcome = run("simulate model.toml --parameters run/summary.csv --women data/women.csv --out new")
    assert outcome.status == 0, outcome.err


@pytest.fixture
def weighted(project):
    women = pd.read_csv("data/women.csv")
    women.assign(weight=np.arange(200) % 5 + 1).to_csv("data/women.csv", index=False)
    return bf.read_histories("data")


def squeezed(text):
    return " ".join(str(text).split())


def test_ignored_weights_are_mentioned_wherever_estimates_are(run, weighted):
    printed = run(f"{FIT} run").out
    for text in (printed, run("report run").out, bf.Fit.load("run")._repr_html_()):
        assert "weights were ignored" in squeezed(text)


@pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")
@pytest.mark.parametrize("asked", [False, True])
def test_comparisons_say_what_each_fit_did_with_the_weights(weighted, asked):
    death = bf.ChildDeath(until=1, formula="sex", effect="frailty")
    model, options = (
        bf.Model(death=death, survey=bf.Survey(weights=asked)),
        {"method": "mle", "progress": False},
    )
    done = "The survey design was used" if asked else "The data's weights were ignored"

    siblings = bf.compare_siblings(model, weighted, **options)
    assert f"naive, multiprocess: {done}" in squeezed(siblings)
    assert "weights were ignored, as a sibling model cannot use them" in squeezed(siblings.sibling)
    assert not siblings.sibling.model.survey.weights
    assert "log-likelihood" not in repr(siblings)

    both = bf.compare_effects(model, weighted, **options)
    assert f". {done}" in squeezed(both) and f": {done}" not in squeezed(both)
    assert ("Weighted log-likelihood" in repr(both)) == asked
    births = weighted.births.merge(weighted.women[["woman_id", "weight"]])
    girls = births[births["sex"] == "female"]
    weight, dead = girls["weight"] if asked else np.ones(len(girls)), girls.index % 10 == 9
    rate = (weight * dead).sum() / (weight * np.where(dead, 0.5, 1)).sum()
    assert both.separate.summary()["estimate"][0] == pytest.approx(np.log(rate), abs=1e-3)
