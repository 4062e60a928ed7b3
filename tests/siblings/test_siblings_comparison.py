"""The three fits side by side, in Python and from the command."""

import json

import numpy as np
import pandas as pd
import pytest
from command_line import exit_status
from sibling_data import deaths, mle, population, read

import bayesfert as bf
from bayesfert.siblings import _link_notes

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")

MODEL = deaths("x + sex + school", effect="frailty").replace(
    births=bf.Birth(
        order="2+", family="logit", formula="steps(duration, [4]) + z", effect="frailty", loading="1"
    )
)


def tables():
    women, births = population(300)
    return women.assign(z=np.arange(len(women)) % 2.0), births


@pytest.fixture
def command(tmp_path, capsys):
    for name, table in zip(("women", "births"), tables(), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)

    def command(model, options="--method mle"):
        (tmp_path / "model.toml").write_text(model.to_toml())
        paths = [str(tmp_path / "model.toml"), str(tmp_path), "--out", str(tmp_path / "out")]
        return exit_status("siblings", *paths, "--seed", "1", *options.split()), *capsys.readouterr()

    return command


def test_each_column_is_the_fit_that_its_heading_names():
    histories, options = read(*tables()), {"method": "mle", "progress": False}
    comparison = bf.compare_siblings(MODEL, histories, **options)
    alone = {
        "naive": deaths("x + sex + school").fit(histories, **options),
        "sibling": mle(MODEL, histories),
        "multiprocess": MODEL.fit(histories, **options),
    }
    frame = comparison.table.frame
    for heading, fit in alone.items():
        pd.testing.assert_frame_equal(getattr(comparison, heading).summary(), fit.summary())
        assert frame.loc[("death", "x", ""), heading] == bf.table(fit).frame.loc[("death", "x", "")].item()
    assert frame.loc[("death", "school", "further"), "sibling"] == "absorbed"
    assert set(frame.index.get_level_values("process")) == {"death", "effects", "sample and fit"}
    assert "log-likelihood" not in repr(comparison)
    assert [note for note in comparison.table.notes if "Births" in note and "Warning" not in note] == [
        "multiprocess: Fitted together with: Births."
    ]
    assert len({fit.run["seed"] for fit in comparison.fits.values()}) == 1


def test_all_three_leave_out_the_same_women():
    women, births = tables()
    women.loc[births["woman_id"][:30], "z"] = np.nan
    comparison = bf.compare_siblings(
        MODEL, read(women, births, drop_invalid=True), method="mle", progress=False
    )
    assert {fit.run["women"] for fit in comparison.fits.values()} == {women["z"].count()}


def test_an_effect_that_births_do_not_share_is_pointed_out():
    comparison = bf.compare_siblings(
        MODEL.replace(births=None), read(*tables()), method="mle", progress=False
    )
    assert any("tied to no birth process" in note for note in comparison.table.notes)


def test_a_groups_effect_is_not_taken_for_the_mothers():
    model = bf.Model(
        births=bf.Birth(order="2+", effect="fertility"),
        death=bf.ChildDeath(until=1, effect="local"),
        effects=bf.Effects(levels={"local": "village"}),
    )
    assert "only a group's effect" in _link_notes(model, "death")[0]


def test_the_command_writes_the_table_and_each_fit(command, tmp_path):
    status, out, _ = command(MODEL)
    folder = tmp_path / "out"
    assert status == 0
    assert (folder / "table.txt").read_text() in out
    assert list(pd.read_csv(folder / "table.csv"))[3:] == ["naive", "sibling", "multiprocess"]
    informative = json.loads((folder / "run.json").read_text())["sibships"]["informative"]
    assert informative == (tables()[1].groupby("woman_id")["ill"].nunique() == 2).sum()
    assert list(pd.read_csv(folder / "summary.csv")["term"]) == ["x", "sex"]
    assert bf.Fit.load(folder / "multiprocess").model == MODEL
    assert not bf.Fit.load(folder / "naive").model.effect_names

    assert command(MODEL)[0] == 2
    status, out, _ = command(deaths("x"), "--method mle --overwrite --linear")
    assert status == 0
    assert "no multiprocess column" in out
    assert not (folder / "multiprocess").exists()
    assert list(pd.read_csv(folder / "summary.csv")["term"]) == ["x", "sigma"]


def test_a_refused_sibling_model_is_bad_input(command, tmp_path):
    status, _, error = command(deaths("C(mother_age) + birth_year", effect="frailty"))
    assert status == 2
    assert "exactly collinear" in error
    assert not (tmp_path / "out").exists()


def test_too_few_draws_are_written_and_reported(command, tmp_path):
    status, out, _ = command(deaths("x"), "--draws 20 --chains 2")
    assert status == 3
    assert "NOT CONVERGED" in out
    assert (tmp_path / "out" / "fit.nc").exists()
