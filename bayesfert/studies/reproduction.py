"""What a study is asked for, what it returns, and the CSV, Markdown and PNG files that this becomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesfert.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesfert.model import Fit

QUICK = "This is the small version (--quick). Its numbers are rougher than those of the full run."


@dataclass(frozen=True)
class Options:
    """The options of ``bayesfert reproduce``.

    Attributes
    ----------
    out
        The output folder. A study keeps work that can be resumed under ``out / "replications"``.
    quick
        Whether to run the small version.
    replications
        The number of simulated populations, in place of the study's own.
    scheduler
        The address of a Dask scheduler.
    data
        The data that the study needs, if any.
    cores
        The most cores to use on this machine. By default, all.
    """

    out: Path
    quick: bool = False
    replications: int | None = None
    scheduler: str | None = None
    data: str | None = None
    seed: int = 1
    cores: int | None = None
    progress: bool = True

    def refuse(self, *names: str) -> None:
        """Stop if any of these options, for which the study has no use, was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"This study has no use for --{name}. Leave it out.")


@dataclass(frozen=True, eq=False)
class Table:
    """A table of results. Its index is not written.

    Attributes
    ----------
    frame
        The content of the CSV file.
    shown
        The content of the Markdown file, where that is laid out differently.
    decimals
        For the numbers in Markdown. Text is written as it is, and a missing value as an empty cell.
    """

    title: str
    frame: pd.DataFrame
    note: str = ""
    shown: pd.DataFrame | None = None
    decimals: int = 3

    def page(self, caveat: str) -> str:
        """The Markdown file."""
        shown = markdown(self.frame if self.shown is None else self.shown, self.decimals)
        return "\n\n".join(filter(None, [f"# {self.title}", caveat, shown, self.note])) + "\n"


class Cell(NamedTuple):
    """A row of ``comparison.csv``. ``mc_error`` is 0 where nothing was simulated."""

    table: str
    column: str
    row: str
    published: float
    ours: float
    mc_error: float = 0.0
    #: Whether the cell was an input of the simulation, was tuned to, or follows from an assumption.
    used_in_calibration: bool = False


@dataclass(eq=False)
class Reproduction:
    """The results of a study.

    Attributes
    ----------
    tables, figures, fits
        By file name, without the extension. Make figures with ``matplotlib.figure.Figure()``, not pyplot.
    notes
        Paragraphs that are printed, and written to ``README.md``: assumptions, agreement, misses.
    converged
        False makes the command exit with status 3. A note should say why.
    """

    title: str
    tables: dict[str, Table] = field(default_factory=dict)
    comparison: list[Cell] = field(default_factory=list)
    figures: Mapping[str, Figure] = field(default_factory=dict)
    notes: Sequence[str] = ()
    fits: Mapping[str, Fit] = field(default_factory=dict)
    converged: bool = True

    def overview(self, quick: bool) -> str:
        """The title and the notes."""
        return "\n\n".join([self.title, *[QUICK] * quick, *self.notes])

    def write(self, folder: Path, quick: bool) -> None:
        """Write every table, figure and fit, ``comparison.csv``, and a ``README.md`` that lists them."""
        for name, table in self.tables.items():
            table.frame.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
            (folder / f"{name}.md").write_text(table.page(QUICK * quick), encoding="utf-8")
        for name, figure in self.figures.items():
            figure.savefig(folder / f"{name}.png", dpi=120, bbox_inches="tight")
        for name, fit in self.fits.items():
            fit.save(folder / f"{name}.nc")
        cells = pd.DataFrame(self.comparison, columns=list(Cell._fields))
        cells["used_in_calibration"] = np.where(cells["used_in_calibration"], "true", "false")
        cells.to_csv(folder / "comparison.csv", index=False, float_format="%.6g")
        links = [f"- [{table.title}]({name}.md)" for name, table in self.tables.items()]
        pictures = [f"![{name}]({name}.png)" for name in self.figures]
        parts = [f"# {self.overview(quick)}", "\n".join(links), *pictures]
        (folder / "README.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def crossed(
    frame: pd.DataFrame, down: list[str], across: str, value: str, bracketed: str, decimals: int = 2
) -> pd.DataFrame:
    """A long table laid out as in a paper, with cells such as ``1.25 (0.04)`` and in the order of its rows."""
    text = [
        (_text(main, decimals) or "none") + ("" if pd.isna(other) else f" ({_text(other, decimals)})")
        for main, other in frame[[value, bracketed]].to_numpy(float)
    ]
    cells = frame.assign(text=text).pivot(index=down, columns=across, values="text")
    return cells.loc[frame.set_index(down).index.unique(), frame[across].unique()].reset_index()


def markdown(frame: pd.DataFrame, decimals: int = 3) -> str:
    """A Markdown table whose columns also line up as plain text."""
    columns = [
        [_text(cell, decimals) for cell in (name, *frame.iloc[:, position])]
        for position, name in enumerate(frame.columns)
    ]
    for position, cells in enumerate(columns):
        width = max(3, *map(len, cells))
        rule = "-" * (width - 1) + (":" if position else "-")
        padded = [cell.rjust(width) if position else cell.ljust(width) for cell in cells]
        columns[position] = [padded[0], rule, *padded[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def _text(cell: object, decimals: int) -> str:
    if pd.isna(cell):
        return ""
    return f"{cell:z.{decimals}f}" if isinstance(cell, float) else str(cell).replace("|", r"\|")
