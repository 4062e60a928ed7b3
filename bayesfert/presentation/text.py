"""Fits and models as they print, in a terminal and in a notebook. A label from the data is shown as it is."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple, TypeVar

from bayesfert.errors import counted, some
from bayesfert.naming import listed
from bayesfert.presentation.formats import NO_MATHEMATICS, Entry, Sheet, aligned, as_html
from bayesfert.presentation.labels import Labels
from bayesfert.presentation.rows import Row, measure, rows
from bayesfert.printing import printable, wrapped
from bayesfert.results.record import FitRecord
from bayesfert.specification import Specification
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.priors import DEFAULT_RULES
from bayesfert.specification.processes import EventProcess

METHODS = {
    # The method has several samplers, and not all of them are NUTS.
    "nuts": "full posterior, by MCMC",
    "laplace": "approximate posterior, by importance resampling",
    "mle": "maximum likelihood",
}

T = TypeVar("T")


class Section(NamedTuple):
    """One process, or the effects. Each line is a depth, a label and its row; a term above its levels has none."""

    heading: str
    measure: str
    lines: list[tuple[int, str, Row | None]]


def sections(fit: FitRecord) -> Iterator[Section]:
    """A fit's estimates under their labels, for every way of showing them."""
    labels = Labels(fit)
    for process, group in groupby(rows(fit), lambda row: row.process):
        lines = by_term((*labels.of(row)[1:], row) for row in group)
        yield Section(labels.process(process) + _counts(fit, process), measure(fit, process), list(lines))


def fit_text(fit: FitRecord, extra: Mapping[str, Callable[[Row], str]] | None = None) -> str:
    """The printed fit. ``extra`` adds columns in front of the estimates, by their headings."""
    extra = extra or {}
    lines: list[list[str]] = []
    for section in sections(fit):
        lines += [[""], [section.heading], ["", *extra, section.measure, "95% interval"]]
        for depth, label, row in section.lines:
            lines.append(["  " * depth + label, *(own(row) for own in extra.values() if row), *cells(row)])
    head = [printable(fit.model.title)] if fit.model.title else []
    notes = [*remarks(fit), Labels(fit).reworded(fit.verdict)]
    return "\n".join([*head, about(fit), *aligned(lines), "", *map(wrapped, notes)])


def about(fit: FitRecord) -> str:
    """The line under a fit's title."""
    text = f"{counted(fit.run['women'], 'woman', 'women')}; {METHODS[fit.method]}"
    if fit.method == "mle" and fit.run["log_likelihood"] is not None:
        text += f"; {'weighted ' * fit.model.survey.weights}log-likelihood {fit.run['log_likelihood']:,.2f}"
    return text if fit.complete else f"{text}; INCOMPLETE"


def remarks(fit: FitRecord) -> list[str]:
    """All that a reader of the estimates must be told, beside the verdict."""
    names = (
        f"fit.summary() and summary.csv have these rows by name, under {listed(list(fit.model.processes))}."
    )
    return [names, *reading_notes(fit, rows(fit)), *cautions(fit, Labels(fit))]


def cautions(fit: FitRecord, labels: Labels, hidden: Collection[str] = ()) -> list[str]:
    """A note on ``hidden`` processes alone is left out. A warning is not, since it bears on the whole fit."""
    notes = (own for own in fit.run.get("notes", ()) if {*own.partition(": ")[0].split(", ")} - {*hidden})
    survey = [fit.run["survey"]] if fit.run.get("survey") else []
    warnings = (f"Warning: {labels.reworded(text)}" for text in fit.run["warnings"])
    return [*survey, *map(labels.reworded, notes), *warnings]


def by_sentence(said: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Each of these fits' sentences once, with the names of the fits that it is true of."""
    texts = dict.fromkeys(text for own in said.values() for text in own)
    return {text: ", ".join(name for name, own in said.items() if text in own) for text in texts}


def reading_notes(fit: FitRecord, shown: Sequence[Row]) -> list[str]:
    """What these rows could be mistaken for."""
    notes, terms = [], {(row.process, part) for row in shown for part in row.name.split(":")}
    if any(
        factor.kind == "slopes" and (name, factor.name) in terms
        for name, process in fit.model.processes.items()
        for factor in process.formulas["formula"].factors
    ):
        notes.append("A slope is for one more unit within its range, and compares no groups.")
    if fine := dict.fromkeys(row.name for row in shown if row.too_fine):
        notes.append(
            f"One unit of {some(fine)} changes the ratio too little to read. Use a larger unit in the formula, "
            "as in I(x / 1000)."
        )
    return notes


def by_term(entries: Iterable[tuple[str, str, T]]) -> Iterator[tuple[int, str, T | None]]:
    """(depth, label, content) for each (term, level, content), with the levels of a term under its name."""
    for term, group in groupby(entries, lambda entry: entry[0]):
        for position, (_, level, shown) in enumerate(group):
            if level and not position:
                yield 1, term, None
            yield (2, level, shown) if level else (1, term, shown)


def _counts(fit: FitRecord, process: str) -> str:
    """What follows the name in a section's heading."""
    if process not in fit.run["processes"]:
        return f": {fit.run['groups']:,} groups by {fit.model.level}" if fit.model.level else ""
    own = fit.model.processes[process]
    against = f"; against {own.labels[0]}" if isinstance(own, Outcome) and own.distribution.unordered else ""
    return f": {amount_of_data(fit, process)}{against}"


def amount_of_data(fit: FitRecord, process: str) -> str:
    counts, own = fit.run["processes"][process], fit.model.processes[process]
    if isinstance(own, EventProcess):
        return f"{counted(round(counts['events']), 'event')} in {counts['exposure']:,.0f} years at risk"
    nouns = ("woman", "women") if own.table == "women" else ("child", "children")
    return counted(round(counts["exposure"]), *nouns)


def cells(row: Row | None) -> list[str]:
    if row is None:
        return []
    if row.kind == "reference":
        return [f"{row.estimate:.0f}", "reference"]
    return [row.number(row.estimate), row.interval("{} to {}")]


def fit_html(fit: FitRecord) -> str:
    entries = []
    for section in sections(fit):
        entries.append(Entry(0, section.heading, [section.measure, "95% interval"]))
        entries += [Entry(depth, label, cells(row)) for depth, label, row in section.lines]
    colour, verdict = "#2e7d32" if fit.converged else "#c62828", Labels(fit).reworded(fit.verdict)
    return _block(
        f"<p><strong>{escape(fit.model.title or 'Fit')}</strong><br>{escape(about(fit))}</p>",
        f'<p style="border-left:4px solid {colour};padding-left:.6em">{escape(verdict)}</p>',
        as_html(Sheet(["", ""], entries, remarks(fit))),
    )


def model_html(model: Specification) -> str:
    left, body = 'style="text-align:left;vertical-align:top"', ""
    for name, process in model.processes.items():
        options = (escape(f"{key}: {value}") for key, value in process.options().items() if key != "formula")
        body += (
            f"<tr><th {left}>{escape(name)}</th>"
            f"<td {left}><div style='white-space:nowrap'>{'<br>'.join(options)}</div></td>"
            f"<td {left}><code>{escape(process.formula)}</code></td></tr>"
        )
    priors = [f"{key}: {text}" for key, text in model.priors.items()]
    return _block(
        f"<p><strong>{escape(model.title or 'Model')}</strong></p><table>{body}</table>",
        *(f"<p>{escape(text)}</p>" for text in model_sentences(model)),
        f"<p>Priors that replace the defaults:</p>{_list(priors)}" * bool(priors),
        f"<details><summary>Default priors</summary>{_list(DEFAULT_RULES.splitlines())}</details>",
    )


def model_sentences(model: Specification) -> list[str]:
    """What a model says beside its processes and priors."""
    sentences = []
    if names := model.effect_names:
        kind = f"{model.effects.points} mass points" if model.effects.points else model.effects.distribution
        relation = ", correlated" if model.effects.correlated else ", independent"
        sentences.append(f"Woman-level effects ({kind}{relation * (len(names) > 1)}): {', '.join(names)}.")
    if names := model.group_effect_names:
        relation = ", correlated" if model.effects.correlated else ", independent"
        sentences.append(
            f"Effects of each {model.level} (normal{relation * (len(names) > 1)}): {', '.join(names)}."
        )
    if used := [key for key in ("weights", "clusters") if getattr(model.survey, key)]:
        sentences.append(f"The model asks for the survey's {' and '.join(used)}.")
    if model.entry != "conditional":
        sentences.append(f'The time before entry_date is treated as entry = "{model.entry}".')
    return sentences


def _block(*parts: str) -> str:
    return f'<div class="{NO_MATHEMATICS}">{"".join(parts)}</div>'


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"
