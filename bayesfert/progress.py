"""Show on standard error what a long job is doing."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.progress import Progress as Bar

from bayesfert.errors import counted
from bayesfert.interrupts import stop_if_terminated

#: Outside a terminal, a stage says how long it has left after this many seconds, and then ever more rarely.
_PATIENCE = 10.0


def time_left(seconds: float) -> str:
    unit, length = ("hour", 3600) if seconds > 5400 else ("minute", 60) if seconds > 90 else ("second", 1)
    return f"about {counted(max(round(float(f'{seconds / length:.2g}')), 1), unit)} left"


class Progress:
    """Times the stages of a job, and shows a bar for each in a terminal, or else a line."""

    def __init__(self, shown: bool) -> None:
        self.seconds: dict[str, float] = {}
        #: Each change of route, as a sentence.
        self.changes: list[str] = []
        self._console = Console(stderr=True, force_jupyter=False) if shown else None

    def change(self, reason: str, seconds: float) -> None:
        """Say that the job takes another route, and roughly how long it has left."""
        self.changes.append(f"{reason}.")
        self._say(f"{reason}: {time_left(seconds)}.")

    def _say(self, text: str) -> None:
        if self._console:
            self._console.print(text, markup=False, highlight=False, soft_wrap=True)

    def _reminder(self, text: str, steps: int, compiles: bool) -> Callable[[], None]:
        began, due, taken, lost = time.perf_counter(), _PATIENCE, count(1), 0.0

        def advance() -> None:
            nonlocal due, lost
            done, spent = next(taken), time.perf_counter() - began
            if compiles and done == 1:
                lost = spent
            # The first steps may come in a burst.
            elif spent > due and min(0.05 * steps, 200) < done < steps:
                due = 3 * spent
                self._say(f"{text}: {time_left((spent - lost) * (steps - done) / (done - compiles))} ...")

        return advance

    @contextmanager
    def stage(
        self, key: str, text: str, steps: int | None = None, *, compiles: bool = False
    ) -> Iterator[Callable[[], None]]:
        """Yields the function to call after each step. Any thread may call it.

        If the first step ``compiles``, its time says nothing of the others'.
        """
        stop_if_terminated()
        began = time.perf_counter()
        if self._console is None or not self._console.is_terminal:
            self._say(f"{text} ...")
            yield self._reminder(text, steps, compiles) if self._console and steps else lambda: None
        else:
            label = TextColumn("{task.description}", markup=False)
            columns: tuple = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
            columns += (TimeRemainingColumn(),) * bool(steps)
            with Bar(*columns, console=self._console, transient=True, refresh_per_second=4) as bar:
                task = bar.add_task(text, total=steps)
                yield lambda: bar.advance(task)
        self.seconds[key] = self.seconds.get(key, 0.0) + time.perf_counter() - began
