import subprocess
import sys

import pandas as pd
import pytest

CHECK = "check data --model model.toml"
FIT = "fit model.toml data --out run --method mle --no-report"

FAULTS = {
    "duplicate id": (("women", 5, "woman_id", 1001), ["women.csv", "1001", "--drop-invalid"]),
    "no mother": (("births", 5, "woman_id", 9999), ["births.csv", "row 7", "9999"]),
    "death before birth": (("births", 5, "death_date", 1989.5), ["births.csv", "row 7", "1002", "before"]),
    "birth after the end": (("births", 5, "birth_date", 2011.5), ["births.csv", "row 7", "1002", "end_date"]),
    "missing covariate": (("women", 5, "school", None), ["women.csv", "school", "1006", "--drop-invalid"]),
    "misspelt variable": (("model", "school", "shcool"), ["shcool", "Did you mean 'school'?"]),
    "misspelt key": (("model", "until", "untill"), ["model.toml", "Did you mean 'until'?"]),
    "no exposure": (("model", "[3]", "[3, 40]"), ["duration", "40 or more"]),
    "collinear": (("model", "school", "age + year"), ["age, year are collinear"]),
    "code": (("model", "school", "I(open('ran', 'w'))"), ["model.toml", "data, not code"]),
    "not TOML": (("model", '"sex"', "sex"), ["model.toml", "line 9"]),
}


@pytest.mark.parametrize("command", [CHECK, FIT], ids=["check", "fit"])
@pytest.mark.parametrize(("change", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_explained_and_nothing_is_written(run, edit, project, command, change, words):
    edit(*change)
    outcome = run(command)
    assert (outcome.status, outcome.out) == (2, "")
    assert [word for word in ["Error: ", *words] if word not in outcome.err] == [], outcome.err
    assert sorted(path.name for path in project.iterdir()) == ["data", "model.toml"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("check nowhere", "nowhere"),
        ("check data --model dhs_jiont", "Did you mean 'dhs_joint'?"),
        ("check data --column mother_no", "OURS=THEIRS"),
        ("check data --column woman_id=a --column woman_id=b", "two names"),
        ("check data --column woman_id=mother_no", "mother_no"),
        ("check data --dates cmcs", "Did you mean 'cmc'?"),
        ("fit model.toml data", "--out"),
        ("fit model.toml data --out run --pool-weights equal", "for several DHS recodes"),
        ("siblings model.toml data --out run --pool-weights equal", "for several DHS recodes"),
        ("fit model.toml data --out run --method ml", "mle"),
        ("fit model.toml data --out run --draws 0", "--draws"),
        ("fit model.toml data --out run --seed -1", "--seed"),
        ("simulate model.toml --parameters nowhere.csv --women data/women.csv --out run", "nowhere.csv"),
        ("simulate model.toml --parameters data/women.csv --women data/women.csv --out run", "estimate"),
    ],
)
def test_bad_arguments(run, project, command, words):
    outcome = run(command)
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err
    assert not (project / "run").exists()


def test_the_real_process_prints_no_traceback(edit):
    edit("model", "school", "shcool")
    done = subprocess.run([sys.executable, "-m", "bayesfert", *CHECK.split()], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: ")
    assert "Traceback" not in done.stderr


def test_first_births_on_a_births_recode_are_refused(run, data_folder, monkeypatch):
    monkeypatch.chdir(data_folder / "dhs_model")
    outcome = run("check ZZBR62FL.DTA --model dhs_joint")
    assert outcome.status == 2
    assert "First births cannot be modelled" in outcome.err


def test_drop_invalid_lists_the_women(run, edit, project):
    edit("births", 5, "birth_date", 2011.5)
    edit("women", range(100, 115), "school", None)
    gone = [1002, *range(1101, 1116)]
    checked, fitted = run(f"{CHECK} --drop-invalid"), run(f"{FIT} --drop-invalid")
    assert (checked.status, fitted.status) == (0, 0)
    assert all(str(woman) in checked.out for woman in gone)
    assert "184 women" in fitted.out
    assert "(school is missing): 1101, 1102" in fitted.out
    assert pd.read_csv("run/dropped.csv")["woman_id"].tolist() == gone


@pytest.mark.parametrize(
    "command", [CHECK, "fit model.toml data --out run --seed 1 --no-report"], ids=["check", "fit"]
)
def test_a_group_without_events_gets_one_warning(run, edit, command):
    edit("model", "[3]", "[3, 8]")
    outcome = run(command)
    assert outcome.status == 0
    lines = [line for line in (outcome.out + outcome.err).splitlines() if "Warning" in line]
    assert len(lines) == 1
    assert lines[0].lower().startswith("warning: births:")
    assert "duration is 8 or more" in lines[0]
