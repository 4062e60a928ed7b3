"""How the kernels are compiled: once per machine, without the GIL, and safe to call from many threads."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from bayesfert.caches import private_folder
from bayesfert.likelihood.kernels.pipelines import InnerCompiler, KernelCompiler

#: The files whose code goes into the kernels. Numba's cache watches only the file that defines a function.
_SOURCES = (
    "__init__.py",
    "simd.py",
    "log_terms.py",
    "quadrature.py",
    "propagation.py",
    "rates.py",
    "shifted.py",
    "several_draws.py",
)
SOURCE_HASH = hashlib.sha256(
    b"".join((Path(__file__).parent / name).read_bytes() for name in _SOURCES)
).hexdigest()[:12]

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "_nrt": False,
    "pipeline_class": InnerCompiler,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk under the sources' hash."""
    function.__qualname__ += f"_{SOURCE_HASH}"
    try:
        compiled = _cached(function)
    except (RuntimeError, OSError):
        # Not even a temporary folder can be written.
        return numba.njit(**_OPTIONS)(function)
    compiled.compile = partial(_in_turn, compiled.compile, compiled.stats.cache_path, function.__qualname__)
    return compiled


def never_compiled(name: str) -> bool:
    """Whether there is a cache, and it lacks the kernel of this name. That is told without importing the kernel."""
    try:
        folder = Path(_cached(never_compiled).stats.cache_path)
    except (RuntimeError, OSError, AttributeError):
        # There is no place for one, or the user has turned Numba off.
        return False
    return not any(folder.glob(f"*.{name}_{SOURCE_HASH}-*.py3{sys.version_info.minor}*.nbi"))


def _cached(function: Callable[..., Any]) -> Any:
    """In one of Numba's own places or, if it may write to none of them, in a private temporary folder."""
    settings: Any = numba.config
    with suppress(RuntimeError):
        return numba.njit(cache=True, **_OPTIONS)(function)
    usual, settings.CACHE_DIR = settings.CACHE_DIR, str(private_folder() / "numba")
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        settings.CACHE_DIR = usual


def _in_turn(build: Callable[[Any], Any], folder: str, name: str, signature: Any) -> Any:
    """Numba writes a cache's index and its code apart, so two runs at once could pair them wrongly.

    Each kernel has a lock of its own, so that two processes can compile different ones.
    """
    with global_compiler_lock, ExitStack() as stack:
        # Some shared drives have no locks.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(Path(folder, f"{name}.lock"), is_singleton=True))
        with suppress(OSError):
            return build(signature)
        # The code is compiled, but the disk had no room for it. Its index must not point to other code.
        for index in Path(folder).glob(f"*.{name}-*.nbi"):
            with suppress(OSError):
                index.unlink()
        return build(signature)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references."""
    own = numba.njit(**_INNER_OPTIONS)(function)
    # Left alone, Numba would compile it again for each constant argument.
    if template := getattr(own, "get_call_template", None):
        own.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    return own
