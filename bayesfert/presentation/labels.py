"""What each row of a fit is called: by the user's label, or else in a reader's words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product

from bayesfert.episodes.coding import Coding, number_label
from bayesfert.errors import InputError, suggest
from bayesfert.naming import capital, plain
from bayesfert.presentation.rows import NOT_A_RATIO, SAMPLE, Key, Row, rows
from bayesfert.presentation.words import Vocabulary
from bayesfert.results.record import FitRecord
from bayesfert.specification.formula import Factor, term_name
from bayesfert.specification.priors import flatten_keys

_EFFECTS = {
    "sd": "Standard deviation",
    "corr": "Correlation",
    "point": "Mass point",
    "mass": "Share of women",
}
_ROLES = {"loading": "Loading", "stayers": "Log-odds of being a stayer"}
_SCALES = {"smooth": "Sd of the smoothed steps", "pooled": "Sd between pooled groups"}
_TIMES = " \u00d7 "
#: How the warnings of sibling fits, and of those that the first release saved, name some groups of a term.
_GROUPS = re.compile(r"the group (.+?) of '(.+?)'(?=[. ])")


class Labels:
    """The labels of one fit. ``general`` ones say less, so that they also hold beside other fits and processes."""

    def __init__(self, fit: FitRecord, given: Mapping[str, str] | None = None, general: bool = False) -> None:
        self._fit, self._general = fit, general
        self._given = {unspaced(key): text for key, text in flatten_keys(given or {})}

    def of(self, row: Row) -> Key:
        """The labels of a row's process, term and level."""
        (_, term, level), (_, own_term, own_level) = self.given(row), self._defaults(row)
        return self.process(row.process), term or own_term, level or own_level

    def given(self, row: Row) -> Key:
        """The most specific of the user's labels for each part, or nothing."""
        process, term, level = (self._first(names) for names in _names(row))
        return process, term, level

    def process(self, name: str) -> str:
        model = self._fit.model
        if name in model.processes:
            own = capital(plain(name)) if self._general else model.processes[name].called(name)
        elif name == "effects":
            own = "Effects" if model.level or self._general else "Woman-level effects"
        else:
            own = capital(name)
        return self._first([name]) or own

    def effect(self, name: str) -> str:
        return self._first([name]) or plain(name)

    def reworded(self, message: str) -> str:
        """A fit's note, warning or verdict, with labels where it names processes, groups and parameters."""
        start, colon, rest = message.partition(": ")
        if colon and {*start.split(", ")} <= {*self._fit.model.processes}:
            rest = _GROUPS.sub(lambda match: self._groups(start, match), rest)
            message = ", ".join(map(self.process, start.split(", "))) + colon + rest
        if not (names := sorted((own for own in self._parameters if own in message), key=len, reverse=True)):
            return message
        pattern = rf"(?<![^\s(])({'|'.join(map(re.escape, names))})(?![^\s,.;)]| \(\w)"
        return re.sub(pattern, lambda match: self._parameters[match[0]], message)

    def _groups(self, process: str, match: re.Match[str]) -> str:
        known = {
            row.level: self.of(row) for row in self._rows if (row.process, row.name) == (process, match[2])
        }
        if not all(level in known for level in match[1].split(", ")):
            return match[0]
        found = [known[level] for level in match[1].split(", ")]
        groups = ", ".join(f'"{level}"' for _, _, level in found)
        return f'the group {groups} of "{found[0][1]}"'

    @cached_property
    def _rows(self) -> list[Row]:
        return rows(self._fit)

    @cached_property
    def _parameters(self) -> dict[str, str]:
        """Each row's labels in quotes, by the two ways in which messages spell its names."""
        found: dict[str, str] = {}
        for row in self._rows:
            (process, term, level), name = self.of(row), f"{row.process} {row.name}"
            spellings = (
                (f"{name} ({row.level})", f"'{name} {row.level}'") if row.level else (name, f"'{name}'")
            )
            found |= dict.fromkeys(spellings, f'"{process}: {term}{", " * bool(level)}{level}"')
        return found

    def _first(self, names: Iterable[str]) -> str:
        return next((self._given[name] for name in map(unspaced, names) if name in self._given), "")

    def _defaults(self, row: Row) -> Key:
        process, term, level = row.key
        model = self._fit.model
        if process == "effects":
            names, between = level.split(","), ""
            if model.level and term in ("sd", "corr") and not self._general:
                of_groups = names[0] in model.group_effect_names
                between = f" among groups ({plain(model.level)})" if of_groups else " among women"
            return process, _EFFECTS.get(term, term) + between, ", ".join(map(self.effect, names))
        if process == SAMPLE:
            return process, capital(term), self.process(level) if level in model.processes else level
        if found := self._columns.get((process, row.name, level)):
            if row.kind == "baseline":
                return process, term, level
            return process, found[0] + NOT_A_RATIO * term.endswith(NOT_A_RATIO), found[1]
        if row.kind == "sd" and term in _SCALES:
            whole = (words[0] for key, words in self._columns.items() if key[:2] == (process, level))
            return process, _SCALES[term], next(whole, level)
        if row.kind == "sd" and term == "sigma":
            counts = model.processes[process].distribution.counts
            return process, "Sd of the gamma multiplier" if counts else "Residual sd", level
        if row.name == "cut" and "|" in level:
            return process, "Threshold" + NOT_A_RATIO * term.endswith(NOT_A_RATIO), level.replace("|", " | ")
        if row.name == "loading:Intercept":
            return process, "Loading" + NOT_A_RATIO * term.endswith(NOT_A_RATIO), level
        return row.key

    @cached_property
    def _columns(self) -> dict[Key, tuple[str, str]]:
        """The words for each coefficient and each reference group, by its names in the summary."""
        found: dict[Key, tuple[str, str]] = {}
        for name, stored in self._fit.run.get("codings", {}).items():
            process = self._fit.model.processes[name]
            words = Vocabulary.of_fit(self._fit, name, self._general)
            categories = list(getattr(process, "labels", ()))[1:] * process.distribution.unordered
            for role in (role for role in stored if role in process.formulas):
                starts = {role: _ROLES[role]} if role in _ROLES else {own: own for own in categories}
                for term, level, label, group in self._cells(
                    name, Coding.from_json(process.formulas[role], stored[role]), words
                ):
                    for start, text in starts.items() or [("", "")]:
                        parts = (text, label if term != "Intercept" or start not in _ROLES else "")
                        key = name, f"{start}:" * bool(start) + term, level
                        found.setdefault(key, (": ".join(filter(None, parts)), group))
        return found

    def _cells(self, process: str, coding: Coding, words: Vocabulary) -> Iterator[tuple[str, str, str, str]]:
        """The term and level of each column and each reference, and the words for both."""
        for block in coding.blocks:
            names, columns, references = [], [], []
            for factor, full in block.factors:
                keys = [f"{process}.{factor.name}", factor.name]
                name, levels = _factor(coding, factor, words, self._general, alone=len(block.factors) == 1)
                levels = {
                    own: (own and self._first(f"{key}.{own}" for key in keys)) or text
                    for own, text in levels.items()
                }
                names.append(self._first(keys) or capital(name))
                columns.append([(own, levels[own]) for own in coding.levels(factor, full)])
                if factor in coding.groups and not full and factor.kind != "pooled":
                    own = coding.groups[factor].labels[coding.groups[factor].reference]
                    references.append((own, levels[own]))
            term = term_name(tuple(factor for factor, _ in block.factors))
            for cell in (*product(*columns), *[references] * bool(references)):
                level, group = ":".join(x for x, _ in cell if x), _TIMES.join(x for _, x in cell if x)
                yield term, level, _TIMES.join(names) or "Intercept", group


def _factor(
    coding: Coding, factor: Factor, words: Vocabulary, general: bool, alone: bool
) -> tuple[str, dict[str, str]]:
    """The words for a factor, and for each of its levels."""
    own, levels = words.of(factor.x), list(coding.levels(factor, True))
    name, texts = own.words, list(levels)
    if factor.stepped:
        texts = own.groups(factor.knots, general)
        if own.absent and alone:
            texts[coding.groups[factor].reference] += ", or none"
    elif factor.kind == "slopes":
        name, texts = f"{name}, slope {own.per()}", own.stretches(factor.knots)
    elif factor.kind == "spline":
        zero = next(knot for knot in factor.knots if knot not in factor.free_knots)
        name, texts = f"{name}, against {own.value(zero)}", [f"at {own.value(x)}" for x in factor.free_knots]
    elif factor.kind == "box_cox":
        name += ", Box-Cox term"
    elif factor.kind == "offset":
        name = f"offset: {factor.x.text}"
    elif factor in coding.groups:
        if own.kind == "span":
            texts = [own.value(float(text.removesuffix("+"))) for text in texts]
        if factor.top is not None and levels[-1] == f"{number_label(factor.top)}+":
            texts[-1] = f"{own.value(factor.top)} or {'later' if own.kind == 'date' else 'more'}"
    elif factor not in coding.flags:
        name = words.number(factor.x)
    return name, dict(zip(levels, texts, strict=True))


def check_labels(shown: Iterable[Row], labels: object) -> None:
    """Refuse a label that names nothing in the fits, as a misspelt one would."""
    if not isinstance(labels, Mapping):
        raise InputError('labels holds a text for each name, as in labels={"sex": "Sex of the child"}.')
    known: list[str] = []
    for row in shown:
        known += [name for names in _names(row) for name in reversed(names)]
        known += row.level.split(",") if row.key[:2] == ("effects", "sd") else []
    names = set(map(unspaced, known))
    for name, text in flatten_keys(labels):
        if unspaced(name) not in names:
            raise InputError(f"The table has nothing called '{name}' to label. {suggest(name, known)}")
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"The label of '{name}' must be some text in quotes, not {text!r}.")


def _names(row: Row) -> tuple[list[str], list[str], list[str]]:
    """The names under which a row's process, term and level can be labelled, the most specific first."""
    own = dict.fromkeys((row.term, row.name or row.term))
    terms = [*(f"{row.process}.{term}" for term in own), *own]
    return [row.process], terms, [f"{name}.{row.level}" for name in terms] if row.level else []


def unspaced(name: str) -> str:
    return name.replace(" ", "")
