import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.resources import shipped_folder

FIT = "fit model.toml data --out run --no-report"


def modules_imported_by(command):
    script = "import sys\nfrom bayesfert.cli import main\ntry:\n main()\nfinally:\n print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *command.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(
    ("command", "unwanted"),
    [
        ("--help", {"numpy", "pandas", "pydantic"}),
        ("check data --model model.toml", {"pymc", "pytensor", "arviz", "numba"}),
        (f"{FIT} --method mle", {"arviz", "matplotlib", "dask"}),
    ],
)
def test_a_command_waits_for_no_library_that_it_does_not_use(project, command, unwanted):
    imported = modules_imported_by(command)
    assert "typer" in imported
    assert not unwanted & imported


def test_every_export_exists():
    assert [name for name in dir(bf) if not hasattr(bf, name)] == []
    assert bf.Fit.__name__ == "Fit"
    assert not hasattr(bf, "Fitt")


def test_version(run):
    assert run("--version") == (0, f"bayesfert {bf.__version__}\n", "")


@pytest.mark.parametrize("path", sorted(shipped_folder("models").glob("*.toml")), ids=lambda path: path.stem)
def test_built_in_models_load_by_name(path):
    assert bf.Model.load(path.stem) == bf.Model.load(path)


def test_check_accounts_for_the_data(run, project):
    plain, with_model = run("check data"), run("check data --model model.toml")
    assert (plain.status, plain.err, with_model.status, with_model.err) == (0, "", 0, "")
    assert "200 women" in plain.out
    assert "600 children" in plain.out
    assert "births: 400 deliveries" in with_model.out
    assert "deaths: 60 deaths in 570.0 child-years" in with_model.out


def test_check_takes_own_column_names_and_month_codes(run, project):
    for name in ("women", "births"):
        table = pd.read_csv(f"data/{name}.csv").rename(columns={"woman_id": "mother", "birth_date": "born"})
        dates = table.columns.intersection(["born", "end_date", "death_date"])
        table[dates] = np.floor((table[dates] - 1900) * 12) + 1
        table.to_csv(f"data/{name}.csv", index=False)
    outcome = run("check data --column woman_id=mother --column birth_date=born --dates cmc")
    assert outcome.status == 0, outcome.err
    assert "600 children" in outcome.out


def test_fit_writes_what_it_prints(run, edit, project):
    edit("model", '"sex"', '"1"')
    outcome = run(f"{FIT} --method mle")
    assert outcome.status == 0
    assert sorted(path.name for path in (project / "run").iterdir()) == ["fit.nc", "run.json", "summary.csv"]
    fit, summary = bf.Fit.load("run/fit.nc"), pd.read_csv("run/summary.csv")
    assert outcome.out.endswith(f"{fit}\n")
    assert list(summary) == list(fit.summary())
    deaths = summary[summary["process"] == "deaths"].iloc[0]
    assert (deaths["estimate"], deaths["sd"]) == pytest.approx((np.log(60 / 570), 60**-0.5), rel=1e-4)
    facts = json.loads(Path("run/run.json").read_text())
    assert facts == fit.run
    assert (facts["women"], facts["processes"]["deaths"]) == (
        200,
        pytest.approx({"events": 60, "exposure": 570}),
    )
    assert facts["seconds"]["read"] > 0

    assert run(f"{FIT} --method mle").status == 2
    assert run(f"{FIT} --method laplace --seed 1 --overwrite").status == 0
    assert bf.Fit.load("run").method == "laplace"


def test_the_results_name_no_woman(run, project):
    for name in ("women", "births"):
        table = pd.read_csv(f"data/{name}.csv")
        table["woman_id"] = "person" + table["woman_id"].astype(str)
        table.loc[0, "birth_date"] = np.nan
        table.to_csv(f"data/{name}.csv", index=False)
    assert run("fit model.toml data --out run --method mle --drop-invalid").status == 0
    assert "Posterior predictive check" in Path("run/report.html").read_text(encoding="utf-8")
    assert [path.name for path in Path("run").iterdir() if b"person1" in path.read_bytes()] == ["dropped.csv"]


def test_short_chains_are_written_with_status_3(run, project):
    outcome = run(f"{FIT} --seed 1 --draws 20 --chains 2")
    assert outcome.status == 3
    assert (outcome.out + outcome.err).count("NOT CONVERGED") == 1
    fit = bf.Fit.load("run")
    assert not fit.converged
    assert (fit.idata.posterior.sizes["chain"], fit.idata.posterior.sizes["draw"], fit.run["seed"]) == (
        2,
        20,
        1,
    )


def test_labels_survive_a_narrow_encoding(edit):
    edit("women", range(0, 200, 3), "school", "[/red]Łódź")
    command = [sys.executable, "-m", "bayesfert", *FIT.split(), "--method", "mle"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0, done.stderr
    assert b"[/red]\\u0141" in done.stdout


def test_simulate_from_a_summary_and_repeat_it_by_its_seed(run, project):
    Path("all.toml").write_text('[process.births]\ntype = "birth"\n')
    Path("summary.csv").write_text(f"process,term,level,estimate\nbirths,Intercept,,{np.log(0.1)}\n")
    command = "simulate all.toml --parameters summary.csv --women 500"
    first = run(f"{command} --out one")
    assert first.status == 0, first.err
    seed = re.search(r"Seed: (\d+)", first.out)[1]
    assert run(f"{command} --out two --seed {seed}").out == first.out
    assert Path("one/births.csv").read_text() == Path("two/births.csv").read_text()
    assert len(bf.read_histories("one").women) == 500


def test_commands_take_joined_columns_and_units(run, project):
    Path("spells.csv").write_text("house,line,stop,event\n1,1,18,1\n1,2,30,0\n")
    Path("exit.toml").write_text('[process.exit]\ntype = "spell"\n')
    checked = run("check spells.csv --column woman_id=house+line --unit months --model exit.toml")
    assert "in 4.0 spell-years" in checked.out
    Path("all.toml").write_text('[process.births]\ntype = "birth"\n')
    Path("summary.csv").write_text("process,term,level,estimate\nbirths,Intercept,,-2\n")
    Path("own.csv").write_text("id,birth_date,end_date\n7,1650,2053\n")
    drawn = run(
        "simulate all.toml --parameters summary.csv --women own.csv --column woman_id=id --dates nepali --out new"
    )
    assert drawn.status == 0, drawn.err
    assert pd.read_csv("new/women.csv")["end_date"].tolist() == pytest.approx([2014 + 3.5 / 12])


def test_demo_recovers_the_truth_and_its_files_serve_the_other_commands(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = run("demo --out demo --no-report")
    assert outcome.status == 0
    assert re.search(r"Last child has died +1\.80 ", outcome.out)
    both = pd.read_csv("demo/summary.csv").merge(
        pd.read_csv("demo/truth.csv"), on=["process", "term", "level"]
    )
    assert len(both) == len(bf.Fit.load("demo").summary())
    assert ((both["estimate_x"] - both["estimate_y"]) / both["sd"]).abs().max() < 4
    held = both["estimate_y"].between(both["lower"], both["upper"]).sum()
    assert f"{held} of the {len(both)} intervals" in outcome.out
    assert (
        run("simulate demo --parameters demo/summary.csv --women demo/women.csv --out new --seed 1").status
        == 0
    )
    assert "3,000 women" in run("check new --model demo").out


def test_demo_leaves_no_files_unasked(run, tmp_path, monkeypatch):
    fit = bf.Model.fit
    monkeypatch.setattr(bf.Model, "fit", lambda *arguments, seed: fit(*arguments, seed=seed, method="mle"))
    monkeypatch.chdir(tmp_path)
    assert "Truth" in run("demo").out
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("model", "data", "method"),
    [("dhs_joint", "dhs_model/ZZIR62FL.DTA", "nuts"), ("births_and_deaths", "skelleftea", "mle")],
)
def test_built_in_models_converge_on_real_data(data_folder, model, data, method):
    histories = bf.read_histories(data_folder / data)
    fit = bf.Model.load(model).fit(histories, method=method, seed=1, progress=False)
    assert fit.converged, fit.verdict
    assert fit.run["warnings"] == []
