"""Gather the parts of the report, and write its page."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import style

from bayesfert.errors import BayesfertWarning, InputError
from bayesfert.histories import Histories
from bayesfert.histories.histories import as_histories
from bayesfert.naming import listed, plain
from bayesfert.presentation.labels import Labels
from bayesfert.presentation.report.baselines import baselines
from bayesfert.presentation.report.effects import communities, effects
from bayesfert.presentation.report.forest import forests
from bayesfert.presentation.report.methods import SOFTWARE, methods
from bayesfert.presentation.report.panels import STYLE, Panel, embedded, with_fixed_margins
from bayesfert.presentation.rows import rows
from bayesfert.presentation.text import about, model_sentences, reading_notes
from bayesfert.results.record import FitRecord
from bayesfert.results.saving import written_whole
from bayesfert.specification import Transition

#: The predictive check takes half of the women within these bounds, which keeps its time in step with the fit's.
_WOMEN, _SIMULATIONS = (2500, 10_000), 12


class Section(NamedTuple):
    panels: list[Panel]
    sentences: list[str]


class Checks(NamedTuple):
    #: HTML, which the check has escaped.
    words: str
    image: str
    missed: int
    statistics: int


def write_report(fit: FitRecord, path: Path, histories: Histories | None) -> None:
    """See :meth:`bayesfert.Fit.report`."""
    histories = None if histories is None else as_histories(histories)
    templates = Environment(
        loader=PackageLoader("bayesfert.presentation.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    with written_whole(path, "report") as partial, style.context(["default", STYLE]):
        unchecked = _why_unchecked(fit, histories)
        page = templates.get_template("template.html").render(
            fit=fit,
            about=about(fit),
            reworded=Labels(fit).reworded,
            forests=forests(fit),
            reading=reading_notes(fit, rows(fit)),
            baselines=_attempt("baseline curves", lambda: Section(*baselines(fit))),
            effects=_attempt("effects", lambda: Section(*effects(fit))) if fit.model.effect_names else None,
            communities=_attempt("communities", lambda: Section(*communities(fit, histories)))
            if fit.model.level
            else None,
            transitions=list(_transitions(fit)),
            methods=_attempt("methods", lambda: methods(fit)),
            software=SOFTWARE,
            checks=None if unchecked else _attempt("predictive checks", lambda: _checks(fit, histories)),
            unchecked=unchecked,
            account=_account(fit.run.get("account", ())),
            model=model_sentences(fit.model),
            # The writer of TOML gives each number of a list a line of its own.
            toml=re.sub(r"\[\n +(.*),\n +(.*),\n\]", r"[\1, \2]", fit.model.to_toml()),
            priors=list(_priors(fit)),
        )
        partial.write_text(page, encoding="utf-8")


def _attempt(name: str, part: Callable[[], Any]) -> Any:
    """One part that fails must not cost the others. Its cause may name women, so it stays off the page."""
    try:
        with warnings.catch_warnings():
            # The page has the verdict and the cautions at its top.
            warnings.simplefilter("ignore", BayesfertWarning)
            return part()
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        warnings.warn(f"The report lacks the {name}. {cause}", BayesfertWarning, stacklevel=4)
        return None


def _why_unchecked(fit: FitRecord, histories: Histories | None) -> str:
    if not fit.complete:
        return "The fit was interrupted, so it has no predictive checks."
    if "sibships" in fit.run:
        return "A sibling model gives no level of risk, so it has no predictive checks."
    if histories is None:
        return "The predictive checks need the data: fit.report(path, histories)."
    return ""


def _checks(fit: FitRecord, histories: Any) -> Checks:
    from bayesfert.checks.predictive import check_posterior

    size = min(max(len(histories.women) // 2, _WOMEN[0]), _WOMEN[1])
    check = check_posterior(
        fit, histories, draws=_SIMULATIONS, size=size, seed=fit.run["seed"], progress=False
    )
    check.notes = list(map(Labels(fit).reworded, check.notes))
    missed = check.table.groupby("statistic")["missed"].any()
    image = embedded(with_fixed_margins(check.plot()))
    return Checks(check._repr_html_(), image, int(missed.sum()), len(missed))


def _account(lines: list[str]) -> list[tuple[str, list[str]]]:
    """Each line, with those that are indented under it."""
    items: list[tuple[str, list[str]]] = []
    for line in filter(None, lines):
        if line.startswith(" ") and items:
            items[-1][1].append(line.strip())
        else:
            items.append((line, []))
    return items


def _transitions(fit: FitRecord) -> Iterator[list[str]]:
    """A line for each: what it leads from and to, and how often."""
    for name, own in fit.model.of_type(Transition).items():
        events, years = (fit.run["processes"][name][key] for key in ("events", "exposure"))
        states = (listed(labels, "or") for labels in (own.origins, own.destinations))
        counts = f"{events:,.0f}", f"{years:,.0f}", f"{1000 * events / years:,.1f}"
        yield [own.called(name), plain(own.state), *states, f"{own.age[0]:g} to {own.age[1]:g}", *counts]


def _priors(fit: FitRecord) -> Iterator[tuple[str, str, str, str]]:
    """Process, term, levels and prior. Levels are named only where their priors differ."""
    labels, priors = Labels(fit), {tuple(key): text for *key, text in fit.priors.to_numpy()}
    shown = ((*labels.of(row), priors[row.key]) for row in rows(fit, ratios=False) if row.kind != "reference")
    for (process, term), group in groupby(shown, lambda line: line[:2]):
        lines = list(group)
        yield from [(process, term, "", lines[0][3])] if len({line[3] for line in lines}) == 1 else lines
