"""Batches: each fit as if made alone, resuming, failures, workers, and the pooled estimates."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command_line import exit_status
from filelock import FileLock
from numpy.testing import assert_allclose
from worker_helpers import after_first_save

import bayesfert as bf
from bayesfert.studies.batch import inputs
from bayesfert.studies.batch.fitting import Task
from bayesfert.studies.batch.folder import BatchFolder
from bayesfert.studies.batch.meta_analysis import pool_estimates
from bayesfert.studies.replication import workers

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")

MODEL = '[process.death]\ntype = "child_death"\nfamily = "logit"\nuntil = 1\nformula = "{}"\n'
PLACES = ["north", "south", "west"]
QUICK = {"method": "mle", "draws": 10, "report": False, "progress": False, "cores": 1}
BATCH = "batch plain.toml --out out --method mle --draws 10 --cores 1 --no-report"
STORED = Path(__file__).parent / "batch_format_1"


def write_place(name, seed, schools=("basic", "further", "higher")):
    """150 women with two children each. Every value follows from integers, so the tables are the same anywhere."""
    ids, children = np.arange(150), np.arange(300)
    women = pd.DataFrame({"woman_id": ids, "birth_date": 1970.25, "end_date": 2010.25})
    women = women.assign(school=np.resize(schools, 150), zone=np.where(ids < 70, "A/b", "a b"))
    births = pd.DataFrame({"woman_id": ids.repeat(2), "birth_date": 1991.25 + 3 * (children % 2)})
    births["sex"] = np.where(children % 5 < 2, "male", "female")
    dead = (children**2 + 7 * seed * children) % 101 < 20 + 12 * seed * births["sex"].eq("male")
    births["death_date"] = births["birth_date"].where(dead) + 0.5
    Path(name).mkdir(exist_ok=True)
    women.to_csv(f"{name}/women.csv", index=False)
    births.to_csv(f"{name}/births.csv", index=False)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plain.toml").write_text(MODEL.format("sex"))
    Path("full.toml").write_text(MODEL.format("sex + school"))
    for seed, name in enumerate(PLACES):
        write_place(name, seed)


@pytest.fixture
def made(monkeypatch):
    """The fits that this process has run."""
    keys, usual = [], Task.outcome
    monkeypatch.setattr(Task, "outcome", lambda task, key: keys.append(str(key)) or usual(task, key))
    return keys


def command(capsys, line):
    return exit_status(*line.split()), "".join(capsys.readouterr())


def test_each_fit_by_two_workers_is_the_one_that_fit_gives(capsys):
    options = "--method mle --draws 10 --seed 3 --no-report"
    line = f"batch plain.toml full.toml --data north --data south --out out --cores 2 --forest sex.male {options}"
    assert command(capsys, line)[0] == 0
    assert command(capsys, f"fit full.toml south --out alone {options}")[0] == 0
    assert Path("out/full/south/summary.csv").read_text() == Path("alone/summary.csv").read_text()
    assert np.array_equal(bf.Fit.load("out/full/south").draws, bf.Fit.load("alone").draws)
    stacked, alone = pd.read_csv("out/summary.csv"), pd.read_csv("alone/summary.csv")
    assert list(stacked) == [*alone, "model", "data", "group", "converged"]
    assert stacked["converged"].all()
    own = stacked.query("model == 'full' and data == 'south'").reset_index(drop=True)
    pd.testing.assert_frame_equal(own[list(alone)], alone)
    assert list(pd.read_csv("out/table.csv"))[3:] == [
        "plain / north",
        "plain / south",
        "full / north",
        "full / south",
    ]
    assert Path("out/forest-sex-male.png").read_bytes().startswith(b"\x89PNG")

    # By hand: the log odds ratio of a two-by-two table, and Woolf's standard error.
    births = pd.read_csv("south/births.csv")
    cells = pd.crosstab(births["sex"], births["death_date"].notna()).to_numpy()
    row = stacked.query("model == 'plain' and data == 'south' and term == 'sex'").iloc[0]
    expected = np.log(cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0]), np.sqrt((1 / cells).sum())
    assert_allclose(row[["estimate", "sd"]].astype(float), expected, atol=1e-3)


def test_groups_are_fitted_apart_in_folders_of_their_own():
    histories, model = bf.read_histories("north"), bf.Model.load("plain.toml")
    batch = bf.fit_many(model, {"..": histories}, by="zone", out="out", seed=1, **QUICK)
    alone = model.fit(histories.subset("zone == 'a b'"), method="mle", progress=False)
    pd.testing.assert_frame_equal(batch.fits["model", "..", "a b"].summary(), alone.summary())
    assert [fit.run["women"] for fit in batch.fits.values()] == [70, 80]
    assert list(batch.select(group="a b").summary()["group"]) == ["a b"] * 2
    assert len({path.parent.name.lower() for path in Path("out").glob("model/*/*/fit.nc")}) == 2


def test_no_woman_is_left_without_a_group_unannounced():
    women = pd.read_csv("north/women.csv")
    women.assign(zone=women["zone"].mask(women.index == 4)).to_csv("north/women.csv", index=False)
    (message,) = bf.fit_many("plain.toml", "north", by="zone", **QUICK).failures["message"]
    assert "zone is missing for 1 woman (row 6; woman 4)" in message
    with pytest.warns(bf.BayesfertWarning, match=r"north: zone is missing for 1 woman.*in no group"):
        batch = bf.fit_many("plain.toml", "north", by="zone", drop_invalid=True, **QUICK)
    assert [fit.run["women"] for fit in batch.fits.values()] == [69, 80]


def test_a_bad_data_set_fails_alone_until_it_is_mended(capsys, made):
    Path("west/births.csv").write_text(
        "woman_id,birth_date,sex,death_date\n0,1991.25,male,\n1,1991.25,female,\n"
    )
    line = f"{BATCH} --data absent --data north --data west"
    status, said = command(capsys, line)
    failures, stacked = pd.read_csv("out/failures.csv"), pd.read_csv("out/summary.csv")
    assert (status, list(failures["data"]), set(stacked["data"])) == (2, ["absent", "west"], {"north"})
    assert all(message in said for message in failures["message"])
    assert set(stacked["warning"]) == {"INCOMPLETE: 2 of 3 fits failed"}
    write_place("absent", 4)
    write_place("west", 2)
    made.clear()
    assert command(capsys, line)[0] == 0
    assert made == ["plain / absent", "plain / west"]
    assert "warning" not in pd.read_csv("out/summary.csv")
    assert not Path("out/failures.csv").exists()


def test_a_fit_that_did_not_converge_is_marked_and_not_pooled(capsys):
    status, said = command(capsys, "batch plain.toml --data north --out out --draws 20 --cores 1")
    assert (status, "NOT CONVERGED" in said) == (3, True)
    assert not pd.read_csv("out/summary.csv")["converged"].any()
    assert set(pd.read_csv("out/pooled.csv")["left_out"]) == {"north: not converged"}
    assert "NOT CONVERGED" in Path("out/plain/north/report.html").read_text(encoding="utf-8")


def test_a_stopped_batch_resumes_without_repeating_a_fit(capsys, made, monkeypatch):
    assert command(capsys, f"{BATCH} --data north")[0] == 0
    line = f"{BATCH} --data north --data south --data west"
    after_first_save(monkeypatch, lambda: signal.raise_signal(signal.SIGTERM), BatchFolder)
    assert command(capsys, line)[0] == 143
    assert not Path("out/summary.csv").exists()
    Path("out/plain/partial-0123abcd").mkdir()
    assert command(capsys, line)[0] == 0
    assert made == [f"plain / {name}" for name in PLACES]
    assert sorted(path.name for path in Path("out/plain").iterdir()) == PLACES
    assert len({bf.Fit.load(f"out/plain/{name}").run["seed"] for name in PLACES}) == 1
    Path("out/plain/south/fit.nc").write_bytes(b"")
    assert "that fit is run again" in command(capsys, line)[1]
    assert made[3:] == ["plain / south"]


def test_a_change_is_noticed(made):
    def run(seed=1, **options):
        return bf.fit_many("plain.toml", PLACES[:2], out="out", seed=seed, **QUICK, **options)

    def refused(count, change, **options):
        words = rf"inputs of {count} saved fit.*south \(in {change}\).*--overwrite"
        with pytest.raises(bf.InputError, match=words):
            run(**options)
        assert Path("out/summary.csv").read_text() == before

    run()
    before = Path("out/summary.csv").read_text()
    refused(2, "seed", seed=2)
    Path("plain.toml").write_text(MODEL.format("sex + order"))
    refused(2, "model")
    Path("plain.toml").write_text("# A comment is no change.\n" + MODEL.format("sex"))
    births = Path("south/births.csv")
    births.write_text(births.read_text().replace("female", "male", 1))
    refused(1, "data")
    run(overwrite=True)
    assert made == ["plain / north", "plain / south", "plain / south"]
    assert Path("out/summary.csv").read_text() != before


def test_a_fit_that_cannot_be_replaced_does_not_pass_for_the_new_one():
    bf.fit_many("plain.toml", "north", out="out", **QUICK)
    Path("plain.toml").write_text(MODEL.format("religion"))
    assert len(bf.fit_many("plain.toml", "north", out="out", overwrite=True, **QUICK).failures) == 1
    assert list(Path("out/plain/north").iterdir()) == []


def test_any_error_in_reading_fails_alone(monkeypatch):
    usual = inputs.read_histories
    monkeypatch.setattr(inputs, "read_histories", lambda data, **own: usual({"north": "north"}[data], **own))
    batch = bf.fit_many("plain.toml", PLACES[:2], **QUICK)
    assert (len(batch.fits), list(batch.failures["message"])) == (1, ["KeyError: 'south'"])


def test_a_stored_batch_resumes_and_a_newer_one_is_refused(made):
    shutil.copytree(STORED, "out")
    batch = bf.fit_many("plain.toml", "north", out="out", **QUICK)
    assert (made, batch.seed, batch.converged) == ([], 5, True)
    record = json.loads(Path("out/batch.json").read_text())
    Path("out/batch.json").write_text(json.dumps(record | {"bayesfert_batch": 2}))
    with pytest.raises(bf.InputError, match=r"format 2.*upgrade"):
        bf.fit_many("plain.toml", "north", out="out", **QUICK)


def test_slips_are_refused_before_any_fit(made):
    Path("mine").mkdir()
    Path("mine/summary.csv").write_text("mine")
    for words, data, options in [
        ("north is given twice", ["north", "./north"], {}),
        ("Give each data", [], {}),
        ("Did you mean 'columns'", "north", {"column": {}}),
        ("files of another run", "north", {"out": "mine"}),
        ("Another batch is running", "north", {"out": "busy"}),
    ]:
        with FileLock("busy/.lock"), pytest.raises(bf.InputError, match=words):
            bf.fit_many("plain.toml", data, **QUICK, **options)
    assert made == []


def test_a_fit_that_kills_its_workers_fails_alone(monkeypatch):
    def dying(jobs, count):
        for job in jobs:
            if job[1].data == "south":
                return
            yield job, workers.run_job(*job)

    monkeypatch.setattr(workers, "_in_processes", dying)
    batch = bf.fit_many("plain.toml", PLACES, **QUICK | {"cores": 2})
    assert [key.data for key in batch.fits] == ["north", "west"]
    assert batch.failures["message"].str.contains("workers died").tolist() == [True]


def test_only_estimates_with_the_same_reference_are_pooled():
    write_place("east", 3, schools=("further", "higher"))
    batch = bf.fit_many("full.toml", [*PLACES, "east"], **QUICK)
    pooled = batch.pooled().set_index(["term", "level"])
    other = "east: another reference group"
    assert pooled["left_out"].tolist() == [other, "", "east: no estimate", other]
    assert pooled["fits"].tolist() == [3, 4, 3, 3]
    rows = batch.summary().query("term == 'sex'")
    expected = pool_estimates(rows["estimate"].to_numpy(), rows["sd"].to_numpy())
    assert tuple(pooled.loc["sex", "male"][list(expected._fields)]) == expected

    (ax,) = batch.forest("death.sex").axes
    labels, texts = ([own.get_text() for own in side.get_yticklabels()] for side in (ax, ax.child_axes[0]))
    assert labels == [*PLACES, "east", "Pooled", "A further group"]
    assert texts[4] == "{:.2f} ({:.2f}, {:.2f})".format(*np.exp([expected.estimate, *expected[2:4]]))
    # The diamond stands where the axis says.
    ticks = np.log([float(own.get_text()) for own in ax.get_xticklabels()])
    drawn = np.polyval(np.polyfit(ax.get_xticks(), ticks, 1), ax.patches[0].get_xy()[:3, 0])
    assert_allclose(drawn, [expected.lower, expected.estimate, expected.upper], atol=1e-9)
    assert len(batch.forest("school").axes) == 2
    with pytest.raises(bf.InputError, match=r"Did you mean 'death\.school'"):
        batch.forest("death.schol")


@pytest.mark.parametrize(
    ("estimates", "sds", "metafor"),
    [
        (
            [-0.89, -1.59, -1.35, -1.44, -0.22, -0.79, 0.01],
            [0.57, 0.44, 0.64, 0.14, 0.23, 0.08, 0.06],
            [-0.81819, 0.25397, -1.43962, -0.19675, 0.59058, 0.94765, -2.39124, 0.75487],
        ),
        (
            [0.2, 0.25, 0.1, 0.22],
            [0.1, 0.2, 0.15, 0.3],
            [0.18354, 0.07442, -0.05330, 0.42038, 0, 0, -0.05330, 0.42038],
        ),
        ([0.1, 0.9], [0.1, 0.3], [0.45, 0.39686, -4.59262, 5.49262, 0.51962, 0.84375, -7.85776, 8.75776]),
    ],
    ids=["unlike", "alike", "two"],
)
def test_the_pooled_estimate_against_metafor(estimates, sds, metafor):
    """R's metafor 3.8: m <- rma(y, sei = s, test = "adhoc", control = list(threshold = 1e-12)); predict(m)."""
    assert_allclose(pool_estimates(np.array(estimates), np.array(sds)), metafor, atol=1e-5)
