"""What users stored with a release opens, whole."""

import re
import shutil
import tomllib
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import exit_status
from release_files import RELEASES, fingerprint, predictions, read_json, short_name
from release_interface import batch, replicate

import bayesfert as bf
from bayesfert.version import LIKELIHOOD_REVISION

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")

FITS = {
    release / "stored" / name: record
    for release in RELEASES
    for name, record in read_json(release / "fits.json").items()
}
each_fit = pytest.mark.parametrize("path", FITS, ids=short_name)
each_release = pytest.mark.parametrize("stored", [release / "stored" for release in RELEASES], ids=short_name)


opened = cache(bf.Fit.load)


def assert_holds(now, then):
    """All that was there is the same. There may be more keys."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys()
        for key, value in then.items():
            assert_holds(now[key], value)
    else:
        np.testing.assert_equal(now, then)


@each_fit
def test_a_fit_opens_whole_and_is_saved_again(path, tmp_path):
    record, fit = FITS[path], opened(path)
    fit.save(tmp_path / "again.nc")
    for found in map(fingerprint, (fit, bf.Fit.load(tmp_path / "again.nc"))):
        assert_holds(tomllib.loads(found.pop("model")), tomllib.loads(record["model"]))
        assert_holds(found, {key: record[key] for key in found})
    assert (fit.converged, fit.verdict) == (record["run"]["converged"], record["run"]["verdict"])


@each_fit
def test_a_fit_gives_the_same_table_and_curves(path):
    record, fit = FITS[path], opened(path)
    assert bf.table(fit).frame.to_csv(lineterminator="\n").splitlines() == record["table"]
    assert record["curves"]
    for name, curve in record["curves"].items():
        np.testing.assert_allclose(fit.curve(*name.split())[list(curve)], pd.DataFrame(curve), rtol=1e-9)
    assert all(name in repr(fit) and name in fit._repr_html_() for name in fit.model.processes)


@pytest.mark.parametrize("path", [path for path in FITS if FITS[path]["predicted"]], ids=short_name)
def test_a_fit_predicts_the_same(path):
    record = FITS[path]
    # One of the two simulations is large, and the other quick.
    size = 100 if record.get("size", 100) > 100 else 1000
    now = predictions(opened(path), path.parent / record["data"], size)
    then = pd.DataFrame(record["predicted"])
    both = then.merge(now, on=list(then.columns[: then.columns.get_loc("estimate")]), suffixes=("", "_now"))
    assert len(both) == len(then)
    # Predictions are simulated, and a later version may use its random numbers in another order.
    slack = np.fmax((both["upper"] - both["lower"]) / 2, 5 * both["mc_error_now"]) + 1e-9
    assert both[(both["estimate_now"] - both["estimate"]).abs() > slack].empty
    assert both["estimate_now"].isna().equals(both["estimate"].isna())


@each_fit
def test_a_fit_gives_a_report(path, tmp_path):
    fit = opened(path)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(name in page for name in fit.model.processes)


@pytest.mark.examples
@each_release
def test_a_fit_is_checked_against_its_data(stored, tmp_path):
    fit = bf.Fit.load(stored / "laplace.nc")
    fit.report(tmp_path / "checked.html", bf.read_histories(stored / "data"))
    fit.report(tmp_path / "plain.html")
    checked, plain = (
        (tmp_path / f"{name}.html").read_text(encoding="utf-8") for name in ("checked", "plain")
    )
    assert checked.count("<img") > plain.count("<img")


@each_release
def test_the_commands_read_a_run_folder(stored, tmp_path, capsys):
    run, women = stored / "run", stored / "data" / "women.csv"
    for words in (
        ["report", run, stored / "laplace.nc"],
        ["simulate", "demo", "--parameters", run / "summary.csv", "--women", women, "--out", tmp_path],
    ):
        assert exit_status(*words) in (0, 3)
    ratio = np.exp(pd.read_csv(run / "summary.csv").set_index("term")["estimate"]["last_child_dead"])
    assert re.search(rf"Last child has died +{ratio:.2f} ", capsys.readouterr().out)
    assert len(bf.read_histories(tmp_path).women) == len(pd.read_csv(women))


def expected_warning(replications):
    if read_json(replications / "experiment.json").get("likelihood") == LIKELIHOOD_REVISION:
        return nullcontext()
    return pytest.warns(bf.BayesfertWarning, match="from another release")


@each_release
def test_replications_open_and_resume(stored, tmp_path):
    old, folder = stored / "replications", tmp_path / "replications"
    shutil.copytree(old, folder)
    summary = pd.read_csv(old / "summary.csv")
    numbers = summary.select_dtypes("number").dropna(axis="columns", how="all").columns
    with expected_warning(old):
        np.testing.assert_allclose(replicate(stored, folder, 2).summary()[numbers], summary[numbers])

    with expected_warning(old):
        resumed = replicate(stored, folder, 3)
    assert set(resumed.estimates["replication"]) == {1, 2, 3}
    for file in old.glob("replication-*.json"):
        # A file that was made again would have a new time.
        assert (folder / file.name).stat().st_mtime == pytest.approx(file.stat().st_mtime, abs=0.01, rel=0)


@each_release
def test_a_batch_resumes_without_fitting_again(stored, tmp_path, monkeypatch):
    if not (old := stored / "batch").exists():
        pytest.skip("this release had no batches")
    shutil.copytree(old, tmp_path / "batch")
    monkeypatch.setattr(bf.Model, "fit", None)
    assert batch(stored, tmp_path / "batch").converged
    for name in ("summary.csv", "pooled.csv"):
        then = pd.read_csv(old / name)
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "batch" / name)[list(then)], then)


@each_release
def test_a_projection_is_drawn(stored):
    with xr.open_dataset(stored / "projection.nc", engine="h5netcdf") as projection:
        figure = bf.cohort.plot(projection.load())
    assert any(axes.lines and axes.collections for axes in figure.axes)


@each_release
def test_no_file_holds_a_path(stored):
    for file in stored.parent.rglob("*.*"):
        assert not re.search(rb"/(tmp|home|Users|work|root)/|[A-Z]:\\Users", file.read_bytes()), file
