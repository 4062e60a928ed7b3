import datetime
import os
import subprocess
import sys
import tempfile

import pytest

from bayesfert import caches

SCRIPT = """
import sys
from bayesfert.likelihood.kernels.compiled import kernel

@kernel
def twice(x):
    return 2 * x

@kernel
def four_times(x):
    return twice(twice(x))

print("ready", flush=True)
sys.stdin.readline()
print(four_times(1.5), len(four_times.stats.cache_misses))
"""


def test_two_runs_at_once_share_the_compile_cache(tmp_path):
    (tmp_path / "run.py").write_text(SCRIPT)
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [subprocess.Popen([sys.executable, tmp_path / "run.py"], env=env, **options) for _ in range(2)]
    assert [run.stdout.readline() for run in runs] == ["ready\n"] * 2
    for run in runs:
        print(file=run.stdin, flush=True)
    # One compiled, and the other waited for its code.
    assert sorted(run.communicate(timeout=300)[0] for run in runs) == ["6.0 0\n", "6.0 1\n"]


def output_of(script, folder, **variables):
    (folder / "run.py").write_text(script)
    env = {
        name: own for name, own in os.environ.items() if not name.startswith(("XDG", "MPL", "PYT", "NUMBA"))
    }
    env |= {"PYTHONPATH": os.pathsep.join(sys.path)} | {name: str(own) for name, own in variables.items()}
    done = subprocess.run(
        [sys.executable, folder / "run.py"], env=env, input="", capture_output=True, text=True
    )
    # Matplotlib says that it is building its font cache if that takes over five seconds.
    complaints = [line for line in done.stderr.splitlines() if "building the font cache" not in line]
    assert (done.returncode, complaints) == (0, [])
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="the libraries look for their caches elsewhere")
def test_without_a_home_every_cache_goes_to_a_private_folder(tmp_path):
    # Nobody can make a folder within a file, whereas permissions would not stop root.
    for name in ("home", "__pycache__"):
        (tmp_path / name).touch()
    script = SCRIPT + "import arviz, matplotlib.pyplot, pytensor\npytensor.config.compiledir\n"
    variables = {"HOME": tmp_path / "home", "TMPDIR": tmp_path, "PYTENSOR_FLAGS": "cxx="}
    assert output_of(script, tmp_path, **variables).endswith("6.0 1\n")
    (private,) = tmp_path.glob("bayesfert-cache-*")
    assert private.stat().st_mode & 0o777 == 0o700
    assert {"arviz", "matplotlib", "numba", "pytensor"} <= {path.name for path in private.iterdir()}
    assert len(list(private.glob("numba/*/*.nbc"))) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="there is no limit on the size of files")
def test_a_cache_without_room_only_costs_time(tmp_path):
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))\nprint("
    script = SCRIPT.replace("print(", limit, 1)
    assert output_of(script, tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache").endswith("6.0 1\n")
    assert {path.suffix for path in tmp_path.glob("cache/*/*")} <= {".lock"}


@pytest.mark.skipif(sys.platform == "win32", reason="each user has a temporary folder")
def test_a_folder_that_others_can_open_holds_no_code(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = caches.private_folder.__wrapped__()
    assert caches.private_folder.__wrapped__() == usual
    usual.chmod(0o777)
    assert caches.private_folder.__wrapped__().stat().st_mode & 0o777 == 0o700


def test_arviz_finds_its_stamp_written_so_that_workers_cannot_race_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "user_cache_dir", lambda *_: tmp_path / "arviz")
    first = datetime.date.today()
    caches.settle_caches()
    (stamp,) = (tmp_path / "arviz").iterdir()
    assert stamp.name == "daily_warning"
    assert datetime.date.fromisoformat(stamp.read_text()) >= first
