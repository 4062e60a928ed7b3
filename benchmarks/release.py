"""Time whole commands, from start to exit, against those of a release. Use an idle machine."""

from __future__ import annotations

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks import processes
from benchmarks.cases import DATA, REFERENCE, ROOT

_DHS = ["dhs_joint", str(DATA / "dhs_model" / "ZZIR62FL.DTA")]
_PARISH = [str(REFERENCE / "later_births_and_infant_deaths.toml"), str(DATA / "skelleftea")]
#: Each with the most that it may take, as a share of the release's time.
COMMANDS = {
    "DHS, default": (_DHS, 0.5),
    "DHS, mle": ([*_DHS, "--method", "mle"], 1.2),
    "Skellefteå, default": (_PARISH, None),
    "Skellefteå, mle": ([*_PARISH, "--method", "mle"], 1.2),
}


def timed(source: Path, arguments: list[str], out: Path, seed: int) -> tuple[float, float, float]:
    """The seconds on the clock, those of all cores, and those of finding the mode and sampling."""
    command = [sys.executable, "-m", "bayesfert", "fit", *arguments, "--out", str(out), "--overwrite"]
    environment = os.environ | {"PYTHONPATH": str(source)}
    seconds = processes.timed([*command, "--seed", str(seed)], f"The fit in {source}", source, environment)
    stages = json.loads((out / "run.json").read_text())["seconds"]
    return *seconds, stages["mode"] + stages["sample"]


def first_run(source: Path, out: Path) -> tuple[float, float]:
    """With empty caches: the seconds of compiling for the fit, and those of the whole command."""
    seconds = timed(source, _PARISH, out, 0)[0]
    return json.loads((out / "run.json").read_text())["seconds"]["compile"], seconds


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.release", description=__doc__)
    parser.add_argument("--release", default="ec9e300", help="a commit; what it imports must be installed")
    parser.add_argument("--runs", type=int, default=5, help="of each command, in turns (default 5)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "archive", "-o", folder / "old.tar", options.release], cwd=ROOT, check=True)
        with tarfile.open(folder / "old.tar") as archive:
            archive.extractall(folder / "old", filter="data")
        sources = (folder / "old", ROOT)
        for source in sources:
            # An installed package has its bytecode.
            compileall.compile_dir(source / "bayesfert", quiet=1)
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "numba")
        first = [first_run(source, folder / "run") for source in sources]
        for what, old, new in zip(("Compiling for the fit", "The whole command"), *first, strict=True):
            print(f"{what}, at the first run on a machine: {new:.3g} / {old:.3g} = {new / old:.2f}")
        print("\n| Command | Seconds | CPU-seconds | Mode and sampling | Target |\n|---|--:|--:|--:|--:|")
        for title, (arguments, most) in COMMANDS.items():
            runs = [
                [timed(own, arguments, folder / "run", seed) for own in sources]
                for seed in range(options.runs)
            ]
            cells = []
            for measure in range(3):
                old, new = (statistics.median(run[side][measure] for run in runs) for side in (0, 1))
                cells.append(f"{new:.3g} / {old:.3g} = {new / old:.2f}")
            print(f"| {title} | {' | '.join(cells)} | {most or ''} |", flush=True)


if __name__ == "__main__":
    main()
