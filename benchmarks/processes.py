"""Run a function in a new Python, so that its imports, caches and peak memory are its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.cases import ROOT
from benchmarks.records import Job, Result


def run(function: str, job: Job, options: Mapping[str, Any], env: Mapping[str, str] | None = None) -> Result:
    """Call ``module:name`` with the job and the options. If it fails, its traceback is on standard error."""
    request = json.dumps([function, asdict(job), options])
    command = [sys.executable, "-m", "benchmarks.processes", request]
    status = subprocess.run(command, cwd=ROOT, env=env, stdout=sys.stderr).returncode
    if status:
        return Result(note=f"FAILED with exit status {status}.", failed=True)
    return Result(**json.loads(Path(job.scratch, "result.json").read_text()))


def timed(
    command: list[str], what: str, cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> tuple[float, float]:
    """A command's seconds on the clock, and those of all cores. If it fails, exit with its output."""
    before, began = os.times(), time.perf_counter()
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    clock, after = time.perf_counter() - began, os.times()
    if done.returncode:
        sys.exit(f"{what} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return clock, after.children_user + after.children_system - before.children_user - before.children_system


def _serve(request: str) -> None:
    function, job, options = json.loads(request)
    module, name = function.split(":")
    result = getattr(import_module(f"benchmarks.{module}"), name)(Job(**job), **options)
    Path(job["scratch"], "result.json").write_text(json.dumps(asdict(result)))


if __name__ == "__main__":
    _serve(sys.argv[1])
