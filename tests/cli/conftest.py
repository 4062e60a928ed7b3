from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from command_line import exit_status

MODEL = """\
[process.births]
type = "birth"
order = "2+"
formula = "steps(duration, [3]) + school"

[process.deaths]
type = "child_death"
until = 1
formula = "sex"
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys):
    """Run a command."""

    def run(command):
        return Outcome(exit_status(*command.split()), *capsys.readouterr())

    return run


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working folder, with model.toml and data/: 200 women, three children each, and 60 infant deaths."""
    generator = np.random.default_rng(1)
    ids = np.arange(1001, 1201)
    women = pd.DataFrame({"woman_id": ids, "birth_date": 1970.25, "end_date": 2010.25})
    women["school"] = np.where(ids % 2, "basic", "further")
    dates = 1990 + generator.uniform(1, 5, (200, 3)).cumsum(axis=1).ravel()
    births = pd.DataFrame({"woman_id": ids.repeat(3), "birth_date": dates})
    births["death_date"] = np.where(births.index % 10 == 9, dates + 0.5, np.nan)
    births["sex"] = generator.choice(["female", "male"], 600)
    (tmp_path / "data").mkdir()
    women.to_csv(tmp_path / "data" / "women.csv", index=False)
    births.to_csv(tmp_path / "data" / "births.csv", index=False)
    (tmp_path / "model.toml").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def edit(project):
    """Change one cell of a table, or some text of the model file."""

    def edit(name, *change):
        if name == "model":
            assert change[0] in MODEL
            (project / "model.toml").write_text(MODEL.replace(*change))
            return
        path = project / "data" / f"{name}.csv"
        table = pd.read_csv(path)
        row, column, value = change
        table.loc[row, column] = value
        table.to_csv(path, index=False)

    return edit
