"""Measure bayesfert, and write the tables that it and its peers read."""

from __future__ import annotations

import os
import resource
import sys
import time
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import bayesfert as bf
from bayesfert.cli.start_up import compile_simulator
from bayesfert.errors import BayesfertWarning
from bayesfert.histories.writing import write_histories
from bayesfert.inference import driver
from bayesfert.inference.mode import Mode
from bayesfert.inference.samplers.guided import compile_transition
from bayesfert.inference.samplers.laplace import normal_draws
from bayesfert.likelihood.kernels.warm_up import compile_draws, compile_kernels, compile_shifted
from bayesfert.parallel import threads
from benchmarks import processes
from benchmarks.records import Job, Result, effective
from benchmarks.surveys import pooled
from validation import records
from validation.life_courses import Society


def write_data(job: Job, source: str) -> Result:
    """Write the job's tables, and fill the compile cache so that no later peak is the compiler's."""
    if source.endswith(".DTA"):
        histories = pooled(source, job.women)
    elif Path(source).is_absolute():
        histories = bf.read_histories(source)
        histories = histories.without(np.arange(job.women, len(histories.women)), "beyond the sample")
    elif source == "unions":
        histories = records.exactly(records.register(job.women, Society(unions=True), job.seed))
    else:
        histories = import_module(f"bayesfert.studies.{source}").population(women=job.women, seed=job.seed)
    write_histories(histories, job.data)
    compile_kernels()
    compile_draws()
    compile_shifted()
    compile_transition()
    return Result()


def fit(job: Job, method: str, other_model: str = "") -> Result:
    """Read, fit and save. ``seconds`` is all of ``Model.fit`` but compiling; ``rate`` is per second of
    mode-finding, warm-up and sampling."""
    # No side is timed while it imports libraries.
    for module in ("bayesfert.posterior.density", "arviz"):
        import_module(module)
    # The note gives the verdict.
    warnings.simplefilter("ignore", BayesfertWarning)
    model, histories = bf.Model.load(other_model or job.model), bf.read_histories(job.data)
    draws = {"draws": job.draws} if method != "mle" else {}
    began = time.perf_counter()
    with patch.object(driver, "draw", wraps=driver.draw) as drawn:
        fit = model.fit(histories, method=method, seed=job.seed, cores=job.cores, progress=False, **draws)
    elapsed = time.perf_counter() - began
    fit.save(Path(job.scratch, "fit.nc"))

    stages, summary = fit.run["seconds"], fit.summary()
    values = {"seconds": elapsed - stages["compile"], "compile": stages["compile"], "gigabytes": _peak()}
    times = ", ".join(f"{stage} {stages[stage]:.2f} s" for stage in ("prepare", "mode", "sample"))
    note = f"{len(summary)} parameters; {times}. {' '.join(fit.verdict.split())}"
    if method != "mle":
        ess = effective(summary)
        values |= {"ess": ess, "rate": ess / (stages["mode"] + stages["sample"])}
        note = f"{fit.run['draws']['made']:,} draws a chain ({fit.run.get('sampler', method)}); {note}"
        times = _values_a_second(drawn.call_args.args[0], job.cores) / values["rate"]
        note += f" An effective draw takes as long as {times:.1f} values of the likelihood."
        return Result(values, note=note, sound=fit.converged)
    if integration := fit.run["integration"]:
        note += (
            f" A finer integration rule moves an estimate by {integration['shift'] or np.nan:.1g} se at most."
        )
    estimates, errors = summary["estimate"].tolist(), summary["sd"].tolist()
    return Result(values, note=note, estimates=estimates, errors=errors, sound=fit.converged)


def _values_a_second(mode: Mode, cores: int, count: int = 256) -> float:
    """The limit on the rate: one value of the log density for each independent draw, on all cores."""
    points = normal_draws(mode, count, np.random.default_rng(1))[0]
    with threads(cores) as mapper:
        began = time.perf_counter()
        list(mode.target.values(points, mapper))
        return count / (time.perf_counter() - began)


def simulate(job: Job, function: str, **options: Any) -> Result:
    """``predict`` or ``counterfactual`` at its defaults, from the fit that the measurement ``nuts`` saved."""
    warnings.simplefilter("ignore", BayesfertWarning)
    fitted, histories = (
        bf.Fit.load(Path(job.scratch).with_name("nuts") / "fit.nc"),
        bf.read_histories(job.data),
    )
    began = time.perf_counter()
    compile_simulator()
    compiled = time.perf_counter()
    getattr(bf, function)(fitted, histories, seed=job.seed, progress=False, **options)
    values = {"seconds": time.perf_counter() - compiled, "compile": compiled - began, "gigabytes": _peak()}
    return Result(values, note=f"{function} at its default draws and size.")


def episodes(job: Job) -> Result:
    """Build the episodes as a fit does."""
    import_module("bayesfert.episodes")
    model, histories = bf.Model.load(job.model), bf.read_histories(job.data)
    began = time.perf_counter()
    model.episodes(histories)
    values = {"seconds": time.perf_counter() - began, "gigabytes": _peak()}
    return Result(values, note=f"{len(histories.births):,} births, with exact dates.")


def first_fit(job: Job) -> Result:
    """NUTS as on a new machine: empty caches, and nothing on the PATH, so no C compiler."""
    empty = Path(job.scratch, "empty")
    empty.mkdir()
    env = {name: value for name, value in os.environ.items() if name not in ("CC", "CXX")} | {
        "PATH": str(empty),
        "NUMBA_CACHE_DIR": str(Path(job.scratch, "numba")),
        "PYTENSOR_FLAGS": f"base_compiledir={Path(job.scratch, 'pytensor')}",
    }
    result = processes.run("ours:fit", job, {"method": "nuts"}, env)
    return replace(result, note=f"Empty compile caches and an empty PATH (no C compiler). {result.note}")


def _peak() -> float:
    """This process's largest resident memory so far, in units of 10^9 bytes."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
