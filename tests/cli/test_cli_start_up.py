import gc
import subprocess
import sys
from contextlib import contextmanager
from importlib.machinery import PathFinder

import numba
import pytest

from bayesfert.cli import start_up
from bayesfert.likelihood.kernels import compiled
from bayesfert.likelihood.kernels.warm_up import compile_kernels

FIT = "fit model.toml data --out run --method mle --no-report"


@pytest.fixture
def first_run(monkeypatch):
    monkeypatch.setattr(compiled, "never_compiled", lambda _: True)
    monkeypatch.setattr("bayesfert.parallel.available_cores", lambda: 8)


def test_only_an_empty_cache_counts_as_a_first_run(tmp_path, monkeypatch):
    compile_kernels()
    assert not compiled.never_compiled("integrate")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled.never_compiled("integrate")


@pytest.mark.parametrize(
    ("method", "cores", "report", "expected"),
    [
        ("nuts", 1, True, []),
        ("nuts", 2, True, [["guide", "draws", "rates", "simulator"]]),
        ("laplace", None, True, [["draws", "rates"], ["simulator"]]),
        ("mle", None, False, [["rates"], ["likelihood"]]),
    ],
)
def test_helpers_keep_to_the_cores_and_to_what_is_needed(
    first_run, monkeypatch, method, cores, report, expected
):
    started = []
    monkeypatch.setattr(start_up, "_helper", contextmanager(lambda jobs: iter([started.append(jobs)])))
    with start_up.quick_start(method, cores, report):
        assert started == expected


def test_a_helper_starts_and_can_do_every_job():
    # A helper's own failure is silent.
    with start_up._helper([]) as process:
        assert process.wait() == 0
    for job in (*start_up._JOBS, "simulator"):
        start_up._compile(job)


def test_a_command_that_fails_ends_its_helpers_and_restores_the_process(run, project, first_run, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    assert run(FIT.replace("data", "absent")).status == 2
    assert [own.returncode not in (None, 0) for own in started] == [True, True]
    assert gc.isenabled()
    assert PathFinder in sys.meta_path


def test_a_fit_needs_no_helper(run, project, first_run, monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    assert run(FIT).status == 0


def test_nothing_is_hidden_from_a_program_that_has_loaded_xarray():
    import xarray  # noqa: F401

    finders = list(sys.meta_path)
    with start_up.quick_start("mle", 1, False):
        assert sys.meta_path == finders
