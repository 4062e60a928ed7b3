"""Shorten the wait before a fit, in ways that suit a command but not a library: the process is ours alone.

No result depends on anything here. Run as a program, this is a helper that fills the cache of compiled code.
"""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.machinery import PathFinder
from typing import Any

import bayesfert as bf
from bayesfert.compat import arviz_compiles_as_it_loads

#: PyMC and xarray import these if they are installed, and a fit uses none of them.
_UNUSED = ("dask", "distributed", "IPython", "numcodecs", "zarr")
_KERNELS = "bayesfert.likelihood.kernels.warm_up"
#: What a helper can compile, apart from the simulator.
_JOBS = {
    "guide": ("bayesfert.inference.samplers.guided", "compile_transition"),
    "draws": (_KERNELS, "compile_draws"),
    "rates": (_KERNELS, "compile_rates"),
    "likelihood": (_KERNELS, "compile_kernels"),
}


@contextmanager
def quick_start(method: str, cores: int | None, report: bool) -> Iterator[None]:
    """A block for a whole command. At a machine's first fit, other cores compile what it will need later."""
    with ExitStack() as stack:
        # Once xarray is loaded it may have seen Dask, and would then fail to import it.
        if "xarray" not in sys.modules:
            stack.enter_context(_unused_hidden())
        _load("bayesfert.likelihood.kernels.compiled")
        from bayesfert.likelihood.kernels.compiled import never_compiled
        from bayesfert.parallel import available_cores

        helpers = min(cores or available_cores(), available_cores()) - 1
        if helpers and never_compiled("integrate"):
            # This process takes the jobs in the opposite order, so the two meet halfway.
            jobs = [*["guide"] * (method == "nuts"), *["draws"] * (method != "mle"), "rates"]
            last = "simulator" if report else "likelihood"
            for own in [[*jobs, last]] if helpers == 1 else [jobs, [last]]:
                # Whatever a helper fails to compile, this process does when it gets there.
                with suppress(OSError):
                    stack.enter_context(_helper(own))
        _load("bayesfert.episodes", "bayesfert.model")
        yield


def load_engine(method: str) -> float:
    """Import what a fit by this method needs. Returns the seconds that PyMC took, which count as compiling."""
    _load("bayesfert.inference.driver")
    began = time.perf_counter()
    if method != "mle":
        if arviz_compiles_as_it_loads():
            _load_arviz_without_numba()
        _load("bayesfert.posterior.density")
    return time.perf_counter() - began


def _load(*modules: str) -> None:
    """Import these, and never search their objects for garbage, since they live to the end."""
    if missing := [name for name in modules if name not in sys.modules]:
        gc.collect()
        gc.disable()
        try:
            for name in missing:
                import_module(name)
            gc.freeze()
        finally:
            gc.enable()


class _WithoutUnused(PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> Any:
        return None if fullname in _UNUSED else super().find_spec(fullname, path, target)


@contextmanager
def _unused_hidden() -> Iterator[None]:
    """Let them seem not to be installed. A None in ``sys.modules`` would not do: xarray takes it for the package."""

    def swap(old: Any, new: Any) -> None:
        sys.meta_path[:] = [new if own is old else own for own in sys.meta_path]

    swap(PathFinder, _WithoutUnused)
    try:
        yield
    finally:
        swap(_WithoutUnused, PathFinder)


def _load_arviz_without_numba() -> None:
    """ArviZ then takes its plain NumPy routes."""
    numba, sys.modules["numba"] = sys.modules["numba"], None  # type: ignore[assignment]
    try:
        _load("arviz")
    finally:
        sys.modules["numba"] = numba


@contextmanager
def _helper(jobs: Sequence[str]) -> Iterator[subprocess.Popen]:
    """A process that does these jobs in turn, unless the block ends first. Each kernel's lock prevents double work."""
    command = [sys.executable, "-P", "-m", __name__, *jobs]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield process
        finally:
            process.kill()


def compile_simulator() -> None:
    """Simulate one life, which compiles the loop for any model, or loads it."""
    import pandas as pd

    rate = pd.DataFrame({"process": ["births"], "term": "Intercept", "level": "", "estimate": -2.0})
    bf.Model(births=bf.Birth()).simulate(1, rate, seed=0)


def _compile(job: str) -> None:
    if job == "simulator":
        _load("bayesfert.simulation")
        compile_simulator()
        return
    module, function = _JOBS[job]
    _load(module)
    getattr(sys.modules[module], function)()


if __name__ == "__main__":
    gc.set_threshold(50_000)
    for argument in sys.argv[1:]:
        _compile(argument)
