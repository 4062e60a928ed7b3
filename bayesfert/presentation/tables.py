"""Fits or processes side by side, as journals print them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeVar

import pandas as pd

from bayesfert.errors import InputError, suggest
from bayesfert.naming import capital
from bayesfert.presentation import formats, office
from bayesfert.presentation.formats import Entry, Sheet
from bayesfert.presentation.labels import Labels, check_labels, unspaced
from bayesfert.presentation.rows import SAMPLE, Key, Row, measure, rows
from bayesfert.presentation.stars import star_levels, star_notes, stars_of
from bayesfert.presentation.text import METHODS, by_sentence, by_term, cautions, reading_notes
from bayesfert.results.record import FitRecord
from bayesfert.results.saving import written_whole
from bayesfert.results.summary import NAME_COLUMNS
from bayesfert.specification.processes import EventProcess
from bayesfert.spreadsheets import csv_text

T = TypeVar("T")

OF_WHOLE_MODEL = "The log-likelihood is that of the whole model."
_CHOICES = {
    "scale": ("ratio", "coefficient"),
    "uncertainty": ("interval", "sd"),
    "columns": ("fits", "processes"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Formatted estimates of one or more fits, from :func:`bayesfert.table`. It prints as text.

    Attributes
    ----------
    frame : DataFrame
        The cells as text, indexed by the names ``process, term, level``, which are the keys for ``labels``.
    notes : tuple of str
        What stands under the table.
    """

    frame: pd.DataFrame
    notes: tuple[str, ...]
    _labels: Mapping[Key, Key] = field(default_factory=dict)
    #: A word for each column whose fit failed its checks. It goes in the heading, as notes get cut off.
    _marks: Mapping[str, str] = field(default_factory=dict)
    #: What stands above the table, and the headings that then take the place of the frame's.
    _title: str = ""
    _headings: Mapping[str, str] = field(default_factory=dict)
    #: A CSV file is for programs, so it has the names unless the user gave labels.
    _labelled_csv: bool = False

    def to_markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and Pandoc read it."""
        return formats.as_markdown(self._sheet())

    def to_latex(self) -> str:
        """A ``booktabs`` table. One that is longer than a page is a ``longtable``."""
        return formats.as_latex(self._sheet())

    def to_html(self) -> str:
        """A table to put in a web page."""
        return formats.as_html(self._sheet())

    def save(self, path: str | PathLike[str]) -> None:
        """Write or replace a ``.docx``, ``.xlsx``, ``.tex``, ``.md``, ``.html``, ``.txt`` or ``.csv`` file."""
        file, sheet = Path(path).expanduser(), self._sheet()
        writers: dict[str, Callable[[Sheet], str | bytes]] = {
            ".docx": office.as_word,
            ".xlsx": office.as_excel,
            ".tex": formats.as_latex,
            ".md": formats.as_markdown,
            ".html": formats.as_page,
            ".txt": lambda sheet: f"{formats.as_text(sheet)}\n",
            ".csv": lambda _: self._csv(),
        }
        if file.suffix.lower() not in writers:
            raise InputError(
                f"{file}: The name's ending chooses the format. Use one of {', '.join(writers)}."
            )
        content = writers[file.suffix.lower()](sheet)
        with written_whole(file, "table") as partial:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)

    def __repr__(self) -> str:
        return formats.as_text(self._sheet())

    def _repr_html_(self) -> str:
        return self.to_html()

    def _names(self) -> list[Key]:
        return [self._labels.get(key, (capital(key[0]), capital(key[1]), key[2])) for key in self.frame.index]

    def _marked(self, headings: Mapping[str, str]) -> list[str]:
        marks = {name: f" ({mark})" for name, mark in self._marks.items()}
        return [headings.get(name, name) + marks.get(name, "") for name in self.frame]

    def _sheet(self) -> Sheet:
        entries = []
        lines = zip(self._names(), self.frame.to_numpy(object).tolist(), strict=True)
        for process, group in groupby(lines, lambda line: line[0][0]):
            terms = by_term((term, level, cells) for (_, term, level), cells in group)
            entries += [Entry(0, process)] * bool(process)
            entries += [Entry(depth, label, own or ()) for depth, label, own in terms]
        return Sheet(self._marked(self._headings), entries, self.notes, self._title)

    def _csv(self) -> str:
        names = self._names() if self._labelled_csv else self.frame.index
        lines = [[*name, *cells] for name, cells in zip(names, self.frame.to_numpy(object), strict=True)]
        return csv_text(pd.DataFrame(lines, columns=[*NAME_COLUMNS, *self._marked({})]))


class _Column(NamedTuple):
    #: The heading of its fit.
    fit: str
    #: By its place in the table, each row and its text.
    cells: dict[Key, tuple[Row, str]]


def table(
    fits: Mapping[str, FitRecord] | FitRecord,
    *,
    labels: Mapping[str, str] | None = None,
    scale: str = "ratio",
    uncertainty: str = "interval",
    decimals: int | None = None,
    processes: str | Sequence[str] | None = None,
    terms: str | Sequence[str] | None = None,
    columns: str = "fits",
    stars: bool | Sequence[float] = False,
) -> Table:
    """Put fits or processes side by side: estimates with their uncertainty, reference groups, effects and counts.

    Parameters
    ----------
    fits : dict of Fit, or Fit
        The fits by their column headings. Rows are matched by process, term and level.
    labels : dict of str, optional
        What to show in place of a default label. A key is a process, an effect, ``TERM`` or ``TERM.LEVEL`` as
        ``fit.summary()`` names them: ``{"sex.male": "Boy"}``. With ``PROCESS.`` in front, it holds for that
        process alone.
    scale : {"ratio", "coefficient"}
        Hazard and odds ratios where the process has them, or coefficients on the link scale throughout.
    uncertainty : {"interval", "sd"}
        What stands in brackets: the 95% interval or, beside coefficients, the posterior sd or standard error.
    decimals : int, optional
        The same number in every row. By default two, or more where an interval is too narrow for that.
    processes : str or list of str, optional
        The processes to show, in this order, with their effects and counts. By default all.
    terms : str or list of str, optional
        The terms to show, in this order, as ``TERM`` or ``PROCESS.TERM``. A note names the others.
    columns : {"fits", "processes"}
        A column for each fit, or for each process of each fit, such as the bands of a child's age.
    stars : bool or list of float
        True marks estimates at the two-sided levels 0.05, 0.01 and 0.001. A list gives other levels.

    Returns
    -------
    Table
        Print it, or use ``save``, ``to_markdown``, ``to_latex``, ``to_html`` or its ``frame``.
    """
    title = fits.model.title if isinstance(fits, FitRecord) else None
    named = _named(fits)
    _check_options(decimals, scale=scale, uncertainty=uncertainty, columns=columns)
    ratios, intervals, wide = scale == "ratio", uncertainty == "interval", columns == "processes"
    levels = star_levels(stars)
    every = {
        name: [replace(row, decimals=decimals) for row in rows(fit, ratios)] for name, fit in named.items()
    }
    counts = {name: _counts(fit) for name, fit in named.items()}
    labels = {} if labels is None else labels
    check_labels([row for part in (every, counts) for own in part.values() for row in own], labels)
    words = {name: Labels(fit, labels) for name, fit in named.items()}

    known = _merged(fit.model.processes for fit in named.values())
    chosen = _choice("process", processes, known) or known
    wanted = _choice("term", terms, _term_choices(named, every, chosen))
    found: dict[str, _Column] = {}
    for name, fit in named.items():
        marks = stars_of(fit, levels)
        texts = {
            row: _cell(row, intervals, marks.get((row.process, row.name, row.level), ""))
            for row in every[name]
        }
        own = [process for process in chosen if process in fit.model.processes]
        for number, group in enumerate([[process] for process in own] if wide else [own]):
            shown = _shown(fit, texts | counts[name], group, wanted, first=not number)
            heading = f"{name}: " * (len(named) > 1) + words[name].process(group[0]) if wide else name
            if heading in found:
                raise InputError(
                    f"Two columns would have the heading '{heading}'. Give one of them another label."
                )
            found[heading] = _Column(name, {_place(row, wide, chosen): (row, text) for row, text in shown})

    keys = _row_order([list(own.cells) for own in found.values()], chosen if processes else [])
    cells = {
        name: [own.cells[key][1] if key in own.cells else "" for key in keys] for name, own in found.items()
    }
    shown_rows = {
        name: [row for own in found.values() if own.fit == name for row, _ in own.cells.values()]
        for name in named
    }
    notes = _notes(named, words, shown_rows, every, ratios, intervals)
    if wide and any(key[0] == "effects" for key in keys):
        notes.append("An effect and its correlations stand under each process that has it.")
    if (wide or chosen != known) and any(key[0] == SAMPLE and "likelihood" in key[1] for key in keys):
        notes.append(OF_WHOLE_MODEL)
    failed = {name: fit for name, own in found.items() if not (fit := named[own.fit]).converged}
    lone = title is not None and not wide
    return Table(
        pd.DataFrame(cells, pd.MultiIndex.from_tuples(keys, names=NAME_COLUMNS)),
        (*notes, *star_notes(named.values(), levels), *_remarks(named, words, {*known} - {*chosen})),
        _agreed(keys, list(found.values()), words, {n: Labels(f, labels, True) for n, f in named.items()}),
        {name: "NOT CONVERGED" if fit.complete else "INCOMPLETE" for name, fit in failed.items()},
        title or "",
        {name: _lone_heading(fit, chosen, ratios, intervals) for name, fit in named.items() if lone},
        bool(labels),
    )


def _named(fits: object) -> dict[str, FitRecord]:
    if isinstance(fits, FitRecord):
        fits = {fits.model.title or "Model": fits}
    named = {str(name): fit for name, fit in fits.items()} if isinstance(fits, Mapping) else {}
    if not named or not all(isinstance(fit, FitRecord) for fit in named.values()):
        raise InputError('Give the fits with their headings, as in bf.table({"separate": a, "joint": b}).')
    return named


def _check_options(decimals: object, **options: str) -> None:
    for name, value in options.items():
        if value not in _CHOICES[name]:
            raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), _CHOICES[name])}")
    if options["scale"] == "ratio" and options["uncertainty"] == "sd":
        raise InputError("An sd belongs beside a coefficient, not a ratio. Set the scale to 'coefficient'.")
    if decimals is not None and not (isinstance(decimals, Integral) and 0 <= int(decimals) <= 12):
        raise InputError(f"decimals must be a whole number from 0 to 12, not {decimals!r}.")


def _choice(noun: str, given: object, known: list[str]) -> list[str]:
    """The names that the user gave, as the fits spell them."""
    if given is None:
        return []
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise InputError(f"The list is empty, so no {noun} would be shown. Leave it out to show all.")
    spelt = {unspaced(name): name for name in known}
    for name in map(str, names):
        if unspaced(name) not in spelt:
            raise InputError(f"The table has no {noun} '{name}'. {suggest(name, known)}")
    return list(dict.fromkeys(spelt[unspaced(str(name))] for name in names))


def _term_names(fit: FitRecord, row: Row) -> list[str]:
    """In a multinomial, a term without a category stands for those of all categories."""
    categories = getattr(fit.model.processes[row.process], "labels", ())
    names = dict.fromkeys((row.name, *(row.name.removeprefix(f"{own}:") for own in categories)))
    return [*names, *(f"{row.process}.{name}" for name in names)]


def _term_choices(
    fits: Mapping[str, FitRecord], every: Mapping[str, list[Row]], chosen: list[str]
) -> list[str]:
    found = [
        _term_names(fits[name], row) for name, own in every.items() for row in own if row.process in chosen
    ]
    return [*(names[0] for names in found), *(name for names in found for name in names)]


def _shown(
    fit: FitRecord, texts: Mapping[Row, str], processes: list[str], terms: list[str], first: bool
) -> list[tuple[Row, str]]:
    """The rows of these processes and terms, with the effects and the counts that belong to them."""
    own = [fit.model.processes[name] for name in processes]
    effects = {name for process in own for name in (*process.effects, process.group_effect)}

    def rank(row: Row) -> int | None:
        if row.process == "effects":
            belongs = any(effects) if row.term == "mass" else bool(effects & {*row.level.split(",")})
        elif row.process == SAMPLE:
            of_process = row.term != "groups" and row.level
            belongs = row.level in processes if of_process else first or "likelihood" not in row.term
        elif row.process in processes and terms:
            return min((terms.index(name) for name in _term_names(fit, row) if name in terms), default=None)
        else:
            belongs = row.process in processes
        return 0 if belongs else None

    ranks = {row: place for row in texts if (place := rank(row)) is not None}
    return [(row, texts[row]) for row in sorted(ranks, key=ranks.__getitem__)]


def _place(row: Row, wide: bool, processes: list[str]) -> Key:
    """Side by side, the processes share their rows."""
    if wide and row.process in processes:
        return "", row.term, row.level
    return (SAMPLE, row.term, "") if wide and row.process == SAMPLE and row.term != "groups" else row.key


def _agreed(
    keys: list[Key], columns: list[_Column], exact: Mapping[str, Labels], general: Mapping[str, Labels]
) -> dict[Key, Key]:
    """Each row's labels, which must be true in every column: else more general ones, or at last its names."""
    sources: dict[tuple[str, ...], list[list[tuple[str, Row]]]] = {}
    for column in columns:
        own: dict[tuple[str, ...], list[tuple[str, Row]]] = {}
        for key, (row, _) in column.cells.items():
            for part in range(3):
                own.setdefault(key[: part + 1], []).append((column.fit, row))
        for start, found in own.items():
            sources.setdefault(start, []).append(found)
    words = {
        (kind, column.fit, row): labels[column.fit].of(row)
        for kind, labels in enumerate((exact, general))
        for column in columns
        for row, _ in column.cells.values()
    }

    def label(key: Key, part: int) -> str:
        if not key[part]:
            return ""
        here = [own[0] for own in sources[key]]
        for given in filter(None, (exact[fit].given(row)[part] for fit, row in here)):
            return given
        for kind in range(2):
            said = {frozenset(words[kind, *each][part] for each in own) for own in sources[key[: part + 1]]}
            if len(said) == 1:
                return words[kind, *here[0]][part]
        return key[part]

    return {key: (label(key, 0), label(key, 1), label(key, 2)) for key in keys}


def _counts(fit: FitRecord) -> dict[Row, str]:
    cells = {("women", ""): f"{fit.run['women']:,}"}
    if fit.model.level:
        cells["groups", fit.model.level] = f"{fit.run['groups']:,}"
    for process, counts in fit.run["processes"].items():
        if isinstance(own := fit.model.processes[process], EventProcess):
            cells["events", process] = f"{counts['events']:,.0f}"
            cells["years at risk", process] = f"{counts['exposure']:,.0f}"
        else:
            cells["women measured" if own.table == "women" else "children", process] = (
                f"{counts['exposure']:,.0f}"
            )
    if fit.run["log_likelihood"] is not None:
        name = "weighted log-likelihood" if fit.model.survey.weights else "log-likelihood"
        cells[name, ""] = f"{fit.run['log_likelihood']:,.1f}"
    return {Row(SAMPLE, *key, "count", 0.0): text for key, text in cells.items()}


def _cell(row: Row, interval: bool, stars: str) -> str:
    if row.kind == "reference":
        return f"{row.estimate:.0f} (ref.)"
    spread = row.interval("{}, {}") if interval else "no sd" if math.isnan(row.sd) else row.number(row.sd)
    return f"{row.number(row.estimate)}{stars} ({spread})"


def _lone_heading(fit: FitRecord, processes: list[str], ratios: bool, intervals: bool) -> str:
    """That of the only column, whose title stands above the table."""
    measures = {measure(fit, name) for name in processes}
    what = "Coefficient" if not ratios else measures.pop() if len(measures) == 1 else "Estimate"
    return f"{what} ({'95% interval' if intervals else 'standard error' if fit.method == 'mle' else 'sd'})"


def _row_order(columns: list[list[Key]], chosen: list[str]) -> list[Key]:
    """Every column's rows, with each process and each term kept together."""
    processes = list(dict.fromkeys([*chosen, *_merged([key[0] for key in column] for column in columns)]))
    processes.sort(key=lambda process: (process == SAMPLE, process == "effects"))
    terms = _merged(dict.fromkeys(key[:2] for key in column) for column in columns)
    return sorted(_merged(columns), key=lambda key: (processes.index(key[0]), terms.index(key[:2])))


def _merged(lists: Iterable[Iterable[T]]) -> list[T]:
    """The items of all the lists, each new one placed before the one that follows it in its own list."""
    merged: list[T] = []
    for items in lists:
        place = len(merged)
        for item in reversed(list(items)):
            if item not in merged:
                merged.insert(place, item)
            place = merged.index(item)
    return merged


def _shared(said: Mapping[str, Sequence[str]]) -> list[str]:
    """Each sentence once, behind the fits that it is true of unless those are all."""
    every = ", ".join(said)
    return [
        capital(text) if names == every else f"{names}: {text}" for text, names in by_sentence(said).items()
    ]


def _notes(
    fits: Mapping[str, FitRecord],
    words: Mapping[str, Labels],
    shown: Mapping[str, list[Row]],
    every: Mapping[str, list[Row]],
    ratios: bool,
    intervals: bool,
) -> list[str]:
    """How to read the cells."""
    scales, reading = {}, {}
    for name, fit in fits.items():
        by_measure: dict[str, list[str]] = {}
        present = {row.process for row in shown[name]}
        for process in (process for process in fit.model.processes if process in present):
            what = measure(fit, process).lower()
            what = f"{what}s" if ratios or not what.endswith("ratio") else f"log {what}s"
            by_measure.setdefault(what, []).append(words[name].process(process))
        parts = (what + f" for {', '.join(own)}" * (len(by_measure) > 1) for what, own in by_measure.items())
        scales[name] = [f"{'; '.join(parts)} ({METHODS[fit.method]})."] * bool(by_measure)
        kept = {*shown[name]}
        hidden = [
            row
            for row in every[name]
            if row.process in present and row.process != "effects" and row not in kept
        ]
        unseen = {
            "Terms of the model that are not shown": [words[name].of(row)[1] for row in hidden],
            "Fitted together with": [
                words[name].process(own) for own in fit.model.processes if own not in present
            ],
        }
        reading[name] = [
            *(f"{start}: {'; '.join(dict.fromkeys(own))}." for start, own in unseen.items() if own),
            *_category_notes(fit, words[name], present),
            *reading_notes(fit, shown[name]),
        ]
    spreads = {"standard errors" if fit.method == "mle" else "posterior sds" for fit in fits.values()}
    bracketed = "95% intervals" if intervals else " or ".join(sorted(spreads)).capitalize()
    weighted = any(fit.model.survey.weights for fit in fits.values())
    return [
        *_shared(scales),
        f"{bracketed} are in brackets." + " The counts are not weighted." * weighted,
        *_shared(reading),
    ]


def _category_notes(fit: FitRecord, words: Labels, shown: set[str]) -> Iterator[str]:
    for name, process in fit.model.processes.items():
        if name in shown and (labels := getattr(process, "labels", ())):
            if process.distribution.ordered:
                yield f"In {words.process(name)}, the estimates are for a higher category ({' < '.join(labels)})."
            else:
                yield f"In {words.process(name)}, each category is compared with {labels[0]}."


def _remarks(fits: Mapping[str, FitRecord], words: Mapping[str, Labels], hidden: set[str]) -> list[str]:
    verdicts = {
        name: [] if fit.converged else [words[name].reworded(fit.verdict)] for name, fit in fits.items()
    }
    return [
        *_shared({name: cautions(fit, words[name], hidden) for name, fit in fits.items()}),
        *_shared(verdicts),
    ]
