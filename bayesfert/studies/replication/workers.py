"""Where jobs run, be they replications or the fits of a batch: here, in other processes, or on a Dask cluster."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import Any, Protocol, TypeVar

from bayesfert.errors import BayesfertWarning, InputError, counted
from bayesfert.interrupts import stop_if_terminated, stoppable, uninterrupted
from bayesfert.limits import check_whole
from bayesfert.parallel import available_cores, threads
from bayesfert.version import __version__


class Work(Protocol):
    """What several jobs share, and what is sent to a cluster once. A job is this and a key."""

    @property
    def version(self) -> str: ...
    def outcome(self, key: Any, /) -> Any: ...


Job = TypeVar("Job", bound=tuple[Work, Any])
#: Each job with its outcome, and with what libraries warned of meanwhile.
Finished = Iterator[tuple[Job, tuple[Any, list[str]]]]

#: How often the workers may be lost in a row, with no job finished in between.
_ATTEMPTS = 3
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_RESUME = "Run it again to go on from what was saved."
_MEMORY = "The usual cause is a lack of memory: use fewer workers, or give each more."


def check_workers(cores: int | None, scheduler: str | None) -> None:
    if cores is not None:
        check_whole("cores", cores, 1)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler must be an address, such as tcp://127.0.0.1:8786, not {scheduler!r}.")


def run_jobs(
    jobs: Sequence[Job],
    cores: int | None,
    scheduler: str | None,
    keep: Callable[[Job, Any], None],
    give_up: Callable[[Job, str], None] | None = None,
) -> None:
    """Run every job, and hand each outcome to ``keep`` as it arrives. Lost jobs are run again.

    A job whose workers keep dying goes to ``give_up`` with the cause. Without that function, it stops the run.
    """
    left, fruitless, heard = dict.fromkeys(jobs), 0, dict[str, None]()
    # Each process holds its own libraries, so far more of them than cores would only use up the memory.
    count = min(cores or available_cores(), 4 * available_cores(), len(jobs))
    with stoppable(), warnings.catch_warnings():
        # loky replaces a worker that has grown, which loses nothing.
        warnings.filterwarnings("ignore", module="loky")
        while left:
            stop_if_terminated()
            if fruitless == _ATTEMPTS:
                died = f"The workers died {_ATTEMPTS} times in a row"
                if give_up is None:
                    raise InputError(
                        f"{died} ({counted(len(left), 'replication')} left). {_MEMORY} {_RESUME}"
                    )
                give_up(job := next(iter(left)), f"{died}. {_MEMORY}")
                del left[job]
                fruitless = 0
                continue
            fruitless += 1
            # At the last attempt one job runs alone, so that it cannot be blamed for another.
            chosen = list(left)[: 1 if fruitless == _ATTEMPTS else None]
            if scheduler is not None:
                finished = _on_cluster(chosen, scheduler)
            elif count > 1:
                finished = _in_processes(chosen, min(count, len(chosen)))
            else:
                finished = ((job, run_job(job[0], job[1])) for job in chosen)
            with closing(finished):  # type: ignore[type-var]
                for job, (outcome, warned) in finished:
                    with uninterrupted():
                        keep(job, outcome)
                    del left[job]
                    fruitless, heard = 0, heard | dict.fromkeys(warned)
                    if left:
                        stop_if_terminated()
    for text in heard:
        warnings.warn(f"A library warned during the fits: {text}", BayesfertWarning, stacklevel=2)


def run_job(work: Work, key: Any) -> tuple[Any, list[str]]:
    """What a worker does, on one thread."""
    if work.version != __version__:
        raise InputError(
            f"A worker has bayesfert {__version__}, and this machine {work.version}. Install the same."
        )
    with threads(1), warnings.catch_warnings(record=True) as caught:
        # Each fit records its own warnings, and the others here are meant for programmers.
        for category in (BayesfertWarning, DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        outcome = work.outcome(key)
    return outcome, [" ".join(str(own.message).split()) for own in caught]


def _in_processes(jobs: Sequence[Job], count: int) -> Finished[Job]:
    # Unlike multiprocessing, loky neither forks a process that has threads nor runs the user's script again.
    from loky import ProcessPoolExecutor

    _start_tracker()
    env = dict.fromkeys(_THREADS, "1")
    pool = ProcessPoolExecutor(count, initializer=_end_with, initargs=(os.getpid(),), env=env)
    try:
        # The workers start here, and inherit that Ctrl-C is ignored. This process ends them.
        with uninterrupted():
            running = {pool.submit(run_job, *jobs[0]): jobs[0]}
        stop_if_terminated()
        running |= {pool.submit(run_job, *job): job for job in jobs[1:]}
        for future in futures.as_completed(running):
            job = running.pop(future)
            if not isinstance(future.exception(), BrokenProcessPool):
                yield job, future.result()
    except BrokenProcessPool:
        return
    finally:
        with uninterrupted():
            pool.shutdown(kill_workers=True)


def _start_tracker() -> None:
    """Start the process by which loky tidies up after a kill, without the warnings that it would then print."""
    from loky.backend.resource_tracker import ensure_running

    usual = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore"
    try:
        ensure_running()
    finally:
        del os.environ["PYTHONWARNINGS"]
        os.environ |= {} if usual is None else {"PYTHONWARNINGS": usual}


def _end_with(parent: int) -> None:
    """End this worker when its parent is killed, which would otherwise leave it waiting for ever."""
    import psutil

    # A fit that SIGTERM cut short here would be of no use, so the worker just ends, and its job is run again.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(1))

    def watch(process: psutil.Process) -> None:
        try:
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        finally:
            os._exit(1)

    threading.Thread(target=watch, args=(psutil.Process(parent),), daemon=True).start()


def _on_cluster(jobs: Sequence[Job], scheduler: str) -> Finished[Job]:
    with _connect(scheduler) as client:
        from distributed import KilledWorker, as_completed

        if not any(client.nthreads()):
            print(f"Waiting for workers to join {scheduler} ...", file=sys.stderr, flush=True)
        with warnings.catch_warnings():
            # The scheduler can run a task again, whereas scattered data would die with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = {
                work: client.submit(pickle.loads, pickle.dumps(work), pure=False)
                for work in dict.fromkeys(job[0] for job in jobs)
            }
        running = {client.submit(run_job, sent[job[0]], job[1], pure=False): job for job in jobs}
        for future in as_completed(running, loop=client.loop):
            try:
                outcome = future.result()
            except KilledWorker:
                continue
            except futures.CancelledError:
                raise InputError(f"The scheduler at {scheduler} was lost. {_RESUME}") from None
            except ImportError as error:
                raise InputError(f"Install bayesfert on every worker ({error}). {_RESUME}") from None
            yield running.pop(future), outcome
            # Or the loss of its worker would have it computed again.
            future.release()


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install it with: pip install '.[cluster]', in the clone."
        ) from None
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{scheduler}' ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
