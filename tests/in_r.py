"""Run R, to compare with its values. A test is skipped where R, or a package that it needs, is absent."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest

_ABSENT = 77


def run_r(script, *packages, **tables):
    """What the script prints, with these packages attached and each table in the file ``NAME.csv``."""
    return _printed(script, packages, tuple((name, own.to_csv(index=False)) for name, own in tables.items()))


@cache
def _printed(script, packages, tables):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    attach = "".join(
        f"if (!suppressMessages(require({name}))) quit(status = {_ABSENT})\n" for name in packages
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, text in tables:
            Path(folder, f"{name}.csv").write_text(text, encoding="utf-8", newline="")
        Path(folder, "script.R").write_text(f"{attach}{script}\n", encoding="utf-8")
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == _ABSENT:
        pytest.skip(f"R lacks one of the packages {', '.join(packages)}")
    assert done.returncode == 0, done.stderr
    return done.stdout
