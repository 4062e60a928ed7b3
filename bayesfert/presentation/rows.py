"""Estimates as a reader meets them: as ratios, and with reference groups in their places."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfert.results.record import FitRecord

_NUMBER = r"-?\d+(?:\.\d+)?(?:/\d+)?"
#: A process, a term and a level.
Key = tuple[str, str, str]

#: The rows of counts. It has a blank, so no process can have this name.
SAMPLE = "sample and fit"
NOT_A_RATIO = " (not a ratio)"
#: A ratio that needs more decimals than this is for too small a unit.
_READABLE = 4


@dataclass(frozen=True)
class Row:
    """One line of a table. ``kind`` is the parameter's, or ``reference``."""

    process: str
    term: str
    level: str
    kind: str
    estimate: float
    lower: float = math.nan
    upper: float = math.nan
    #: Of the coefficient, also in a row that shows a ratio.
    sd: float = math.nan
    decimals: int | None = None
    #: The term as the summary names it.
    name: str = ""

    @property
    def key(self) -> Key:
        return self.process, self.term, self.level

    def number(self, value: float) -> str:
        """A value of this row, with enough decimals to show how wide its interval is."""
        # So large a ratio means nothing, but a coefficient may be in an outcome's own units.
        if not math.isfinite(value) or abs(value) >= (1e5 if self.kind in ("ratio", "baseline") else 1e15):
            return f"{value:.2g}"
        if self.decimals is not None:
            return f"{value:.{self.decimals}f}"
        # Two significant digits would show a ratio of 1.000000002 as 1.
        most = 15 if self.kind == "ratio" and abs(self.estimate - 1) < 0.1 else 8
        return f"{value:.2g}" if self._needed > most else f"{value:.{self._needed}f}"

    @property
    def _needed(self) -> int:
        sizes = [size for size in (3 * (self.upper - self.lower), abs(self.estimate)) if size > 0]
        if self.kind in ("linear", "sd", "corr"):
            sizes = sizes[:1]
        return 1 - math.floor(math.log10(min([*sizes, 0.1])))

    @property
    def too_fine(self) -> bool:
        """Whether it is a ratio so near 1, and so sure, that its digits say little or nothing."""
        near = self.kind == "ratio" and self.sd > 0 and abs(self.estimate - 1) < 0.1 and self._needed > 2
        return near and (self._needed > _READABLE or self.number(self.lower) == self.number(self.upper))

    def interval(self, template: str) -> str:
        """The two bounds put into a template, or why there are none."""
        if self.kind == "offset":
            return "fixed"
        if math.isnan(self.lower) or math.isnan(self.upper):
            return "no interval"
        return template.format(self.number(self.lower), self.number(self.upper))


def measure(fit: FitRecord, process: str) -> str:
    """What the estimates of a process, or of ``effects``, are shown as."""
    if process not in fit.model.processes:
        return "Estimate"
    return fit.model.processes[process].distribution.measure


def rows(fit: FitRecord, ratios: bool = True) -> list[Row]:
    """The fit's parameters in order. A ratio is the exponential of the estimate and of its bounds."""
    found: list[Row] = []
    terms: dict[Key, list[Any]] = {}
    for parameter in fit.parameters.itertuples():
        terms.setdefault((parameter.process, parameter.term, parameter.reference), []).append(parameter)
    for (_, _, reference), term in terms.items():
        shown = list(_term_rows(fit, term, ratios))
        if reference:
            first = shown[0]
            row = Row(
                first.process,
                first.term,
                reference,
                "reference",
                float(first.kind == "ratio"),
                name=first.name,
            )
            shown.insert(_place(reference, [row.level for row in shown]), row)
        found += shown
    return found


def shown_value(kind: str, value: float) -> float:
    """A value on the link scale, as a row of this kind shows it."""
    with np.errstate(over="ignore"):
        return float(np.exp(value) if kind in ("ratio", "baseline") else value)


def _term_rows(fit: FitRecord, term: list[Any], ratios: bool) -> Iterator[Row]:
    for row in term:
        name, kind = row.term, "linear" if row.kind == "cut" else row.kind
        if not ratios:
            kind = "linear" if kind in ("ratio", "baseline") else kind
        elif kind == "baseline":
            name = (
                name.removesuffix("Intercept").replace(":", ": ")
                + fit.model.processes[row.process].distribution.baseline
            )
        elif kind in ("linear", "offset") and measure(fit, row.process).endswith("ratio"):
            name += NOT_A_RATIO
        estimate, lower, upper = (shown_value(kind, x) for x in (row.estimate, row.lower, row.upper))
        yield Row(row.process, name, row.level, kind, estimate, lower, upper, row.sd, name=row.term)


def _place(reference: str, levels: list[str]) -> int:
    """Where the reference goes: in order among groups of numbers, else first."""
    starts = [_start(level) for level in (reference, *levels)]
    return 0 if any(map(math.isnan, starts)) else sum(start < starts[0] for start in starts)


def _start(level: str) -> float:
    if re.fullmatch(f"<{_NUMBER}", level):
        return -math.inf
    match = re.fullmatch(rf"({_NUMBER})(\+|(-| to ){_NUMBER})?", level)
    if not match:
        return math.nan
    top, _, bottom = match[1].partition("/")
    return float(top) / (float(bottom or 1) or math.nan)
