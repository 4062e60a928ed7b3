"""The parameters of a simulation, looked up by the names that ``summary.csv`` gives them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import combinations, product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.coding import Coding, Groups, as_groups, group_label, labels_present, learn_coding
from bayesfert.episodes.risk_set import factor_values
from bayesfert.episodes.segments import Segments
from bayesfert.errors import BayesfertWarning, InputError, some, suggest
from bayesfert.histories import read_table
from bayesfert.likelihood.simultaneous import reduced_codings
from bayesfert.specification import Process, Specification
from bayesfert.specification.formula import Factor, Term, has, term_name
from bayesfert.specification.simultaneous import borrowed
from bayesfert.spreadsheets import unguarded

_COLUMNS = ["process", "term", "level", "estimate"]
#: Stands for a reference group to which nobody in the simulation belongs.
ABSENT = "(absent)"
Key = tuple[str, str, str]
_REPLACEMENT = [("later_births", "duration:last_child_dead", level) for level in ("<1.5", "1.5-2", "3+")]
_FIRST_BIRTH = product(("later_births", "infant_death"), ["age_at_first_birth"], ("<21", "21-26", "26+"))
_LATER_TERMS = {"dhs_joint": _REPLACEMENT, "births_and_deaths": [*_REPLACEMENT, *_FIRST_BIRTH]}


class Parameters:
    """Values by process, term and level. ``codings`` are those of a fit, where the values come from one."""

    def __init__(
        self,
        model: Specification,
        values: Mapping[Key, float],
        source: str = "parameters",
        codings: Mapping[str, Mapping[str, Coding]] | None = None,
    ) -> None:
        self.model, self.source, self._codings = model, source, codings
        self._values = {
            (process, _plain(term), level): value for (process, term, level), value in values.items()
        }
        self._references: dict[tuple[str, Factor], str] = {}

    @classmethod
    def read(cls, model: Specification, table: pd.DataFrame | str | PathLike[str]) -> Parameters:
        source = "parameters" if isinstance(table, pd.DataFrame) else Path(table).name
        frame = read_table(table, text=["level"]).rename(columns=lambda name: str(name).strip().lower())
        if missing := [name for name in _COLUMNS if name not in frame]:
            raise InputError(f"{source} lacks the column {some(missing)}. It needs {', '.join(_COLUMNS)}.")
        if "warning" in frame and frame["warning"].astype(str).str.startswith("INCOMPLETE").any():
            message = f"{source} comes from a run that was interrupted, so its estimates may be far out."
            warnings.warn(message, BayesfertWarning, stacklevel=4)
        keys = pd.Index([tuple(map(_text, row)) for row in frame[_COLUMNS[:3]].to_numpy(object)])
        estimates = pd.to_numeric(frame["estimate"], errors="coerce").to_numpy(float)
        for wrong, fault in (
            (~np.isfinite(estimates), "has no number as its estimate"),
            (keys.duplicated(), "is given twice"),
        ):
            if wrong.any():
                raise InputError(f"{source}: {some(map(key_name, keys[wrong]))} {fault}. Correct the table.")
        values = dict(zip(keys, estimates, strict=True))
        parameters = cls(model, values | _later_terms(model, values, source), source)
        parameters._check_terms()
        return parameters

    def reduced(self, model: Specification) -> Parameters:
        """The coefficients of ``model``, which is the reduced form of this one's."""
        values, processes = dict(self._values), self.model.processes
        for name, process in processes.items():
            for other, variable in process.log_hazards.items():
                weight, factors = self.value(name, variable), borrowed(process, other, processes[other])
                names = {_plain(own.name): term_name((lent,)) for own, lent in factors.items()}
                intercept = values.get((name, "Intercept", ""), self.value(name, "Intercept"))
                values[name, "Intercept", ""] = intercept + weight * self.value(other, "Intercept")
                for (owner, term, level), value in self._values.items():
                    if owner == other and {*term.split(":")} <= {*names}:
                        values[name, ":".join(map(names.__getitem__, term.split(":"))), level] = (
                            weight * value
                        )
        codings = self._codings and reduced_codings(self.model, model, self._codings)
        return Parameters(model, values, self.source, codings)

    @property
    def has_codings(self) -> bool:
        return bool(self._codings)

    def grouped(self, name: str) -> list[str]:
        """The variables of a process for whose missing values the table has a row."""
        terms = {term.rpartition(":")[2] for process, term, _ in self._values if process == name}
        return sorted(
            own for own in self.model.processes[name].variables if _plain(f"missing({own})") in terms
        )

    @property
    def form(self) -> object:
        """Equal for sets whose coefficients have one meaning."""
        return self._codings or list(self._values)

    def __contains__(self, key: Key) -> bool:
        return key in self._values

    def value(self, process: str, term: str, level: str = "") -> float:
        key = (process, _plain(term), level)
        if key not in self._values:
            given = [own for p, t, own in self._values if (p, t) == key[:2]]
            hint = f" Its levels in the table are: {some(map(repr, given), 20)}." if given else ""
            raise InputError(
                f"{self.source} has no row for {key_name((process, term, level))}. Add one.{hint}"
            )
        return self._values[key]

    def scale(self, process: str, term: str, level: str = "") -> float:
        if (value := self.value(process, term, level)) < 0:
            raise InputError(f"{self.source}: {key_name((process, term, level))} cannot be negative.")
        return value

    def correlations(self, names: Sequence[str] | None = None) -> np.ndarray:
        """Those of the effects of one level: by default, the woman's."""
        names = names or self.model.effect_names
        matrix = np.eye(len(names))
        for i, j in combinations(range(len(names)), 2) if self.model.effects.correlated else ():
            swapped = ("effects", "corr", f"{names[j]},{names[i]}")
            value = (
                self._values[swapped]
                if swapped in self._values
                else self.value("effects", "corr", f"{names[i]},{names[j]}")
            )
            matrix[i, j] = matrix[j, i] = value
        return matrix

    def codings(self, name: str, process: Process, samples: Mapping[str, Any]) -> Mapping[str, Coding]:
        """Those of the fit or else, for variables of the types of ``samples``, ones that fit whatever is met.

        Each group that the table may name then has a column, and all others fall in a reference that stands for
        none. :meth:`check` must afterwards see the groups that were met.
        """
        if self._codings:
            return _by_equation(process, self._codings[name])
        return {
            key: learn_coding(
                formula, lambda own: own.x.evaluate(samples), partial(self._named, name, _prefix(key))
            )
            for key, formula in _by_equation(process, process.formulas).items()
        }

    def codings_met(self, name: str, process: Process, segments: Segments) -> Mapping[str, Coding]:
        """Those of the fit, or else of the groups that these segments have."""
        if self._codings:
            return _by_equation(process, self._codings[name])
        return {
            key: learn_coding(
                formula, factor_values(process, segments), partial(self._groups, name, _prefix(key))
            )
            for key, formula in _by_equation(process, process.formulas).items()
        }

    def of_family(self, name: str, process: Any) -> list[float]:
        """``sigma``, or the cuts, or the loadings of a multinomial's categories."""
        family = process.distribution
        if not family.categorical:
            return [self.scale(name, "sigma")] if family.has_sigma else []
        others, starts = (
            process.labels[1:],
            tuple(_plain(f"{own}:") for own in (*process.labels[1:], "loading")),
        )
        for key in (key for key in self._values if key[0] == name and not self._codings):
            if (
                key[2] not in process.cuts
                if key[1] == "cut"
                else family.unordered and not key[1].startswith(starts)
            ):
                raise InputError(
                    f"{self.source}: {key_name(key)} does not fit the categories, which are in this order: "
                    f"{some(process.labels, 30)}. Correct the table, or give the process categories = [...]."
                )
        if family.ordered:
            if (np.diff(cuts := [self.value(name, "cut", own) for own in process.cuts]) < 0).any():
                raise InputError(f"{self.source}: the cuts of {name} must rise.")
            return cuts
        if not process.loaded:
            return [0.0] * len(others)
        first = next(
            own for own, p in self.model.processes.items() if process.loaded in (p.effect, p.group_effect)
        )
        return [1.0] * (name == first) + [
            self.value(name, "loading:Intercept", own) for own in others[name == first :]
        ]

    def coefficients(self, name: str, key: str, coding: Coding, *, met: bool = False) -> list[float]:
        """Those of one formula. A group of the data's needs a row only if it is known to be ``met``."""
        prefix, effect, values = _prefix(key), self.model.processes[name].loaded, []
        first = next(
            own
            for own, other in self.model.processes.items()
            if effect in (other.effect, other.group_effect, other.loaded)
        )
        for term, level, _, block in coding.columns:
            if (key == "loading" and name == first and not block.factors) or has(block.term, "offset"):
                values.append(1.0)
            elif ABSENT in level or (
                key == "formula" and not block.factors and self.model.processes[name].distribution.ordered
            ):
                values.append(0.0)
            elif met or self._codings or not _of_data(coding, block.term):
                values.append(self.value(name, prefix + term, level))
            else:
                values.append(self._values.get((name, _plain(prefix + term), level), 0.0))
        if not self._codings:
            self._check_levels(name, prefix, coding)
        return values

    def check(self, name: str, process: Process, segments: Segments) -> None:
        """Refuse a table that lacks a row for a group that these segments have."""
        for key, coding in self.codings_met(name, process, segments).items() if len(segments) else ():
            self.coefficients(name, key, coding, met=True)

    def _levels(self, name: str, prefix: str, factor: Factor) -> tuple[list[str], list[str], int | None]:
        """The table's levels for a factor, those of all terms that hold it, and the highest if it is the order."""
        own = _plain(term_name((factor,)))
        rows = [
            (t.removeprefix(_plain(prefix)), level)
            for p, t, level in self._values
            if p == name and t.startswith(_plain(prefix))
        ]
        everywhere = [level for term, level in rows if f":{own}:" in f":{term}:"]
        levels = [level for term, level in rows if term == own] or everywhere
        orders = [int(part) for level in levels for part in level.split(":") if part.isdigit()]
        capped = factor.name == "order" and factor.top is None and orders
        return levels, everywhere, max(*orders, int(factor.ref or 0)) if capped else None

    def _named(self, name: str, prefix: str, factor: Factor, values: Any) -> Groups:
        _, levels, top = self._levels(name, prefix, factor)
        if (isinstance(values, pd.Categorical) and factor.top is None) or values.dtype == bool:
            labels = [*as_groups(factor, values).categories]
            labels = [own for own in labels if any(f":{own}:" in f":{level}:" for level in levels)]
        else:
            parts = pd.Series([part.rstrip("+") for level in levels for part in level.split(":")] + [top])
            numbers = pd.to_numeric(parts, errors="coerce").clip(upper=top)
            labels = [group_label(factor, own) for own in numbers[np.isfinite(numbers)]]
        return Groups(tuple(dict.fromkeys([ABSENT, *labels])))

    def _groups(self, name: str, prefix: str, factor: Factor, values: Any) -> Groups:
        """The groups that occur. The reference is the one that the table does not name."""
        (levels, _, top), labels = self._levels(name, prefix, factor), labels_present(factor, values)
        if top is not None:
            labels = tuple(dict.fromkeys(str(min(int(label), top)) for label in labels))
        unnamed = [label for label in labels if not any(f":{label}:" in f":{level}:" for level in levels)]
        if factor.ref is not None:
            self._references[prefix + name, factor] = group_label(factor, factor.ref)
        reference = self._references.get((prefix + name, factor), unnamed[0] if unnamed else ABSENT)
        if reference != ABSENT:
            self._references[prefix + name, factor] = reference
        return Groups(tuple(dict.fromkeys([reference, *labels])))

    def _check_levels(self, name: str, prefix: str, coding: Coding) -> None:
        """Refuse rows that would go unused. A group of the data's may be absent; one of the formula's cannot."""
        levels: dict[str, list[str]] = {}
        for column in coding.columns:
            levels.setdefault(_plain(prefix + column.term), []).append(column.level)
        for column in coding.columns:
            if _of_data(coding, column.block.term):
                levels.pop(_plain(prefix + column.term), None)
        for (process, term, level), value in self._values.items():
            if process == name and value and level not in levels.get(term, [level]):
                raise InputError(
                    f"{self.source}: {key_name((process, term, level))} is no coefficient of the model. "
                    f"The levels that it has are: {some(map(repr, levels[term]), 20)}."
                )

    def _check_terms(self) -> None:
        effects = (*self.model.effect_names, *self.model.group_effect_names)
        known = (
            {"effects": ["sd", "corr"] if self.model.effects.correlated and len(effects) > 1 else ["sd"]}
            if effects
            else {}
        )
        if effects and self.model.effects.points:
            known["effects"] += ["point", "mass"]
        for name, process in self.model.processes.items():
            known[name] = ["smooth", "pooled", *["sigma"] * process.distribution.has_sigma]
            for key, formula in process.formulas.items():
                prefix = _prefix(key)
                known[name] += [
                    f"{prefix}missing({own})" for own in formula.variables if process.missing == "group"
                ]
                for term in formula.terms:
                    parts = (part for size in range(len(term) + 1) for part in combinations(term, size))
                    known[name] += [prefix + term_name(part) for part in parts if part or not term]
            if process.distribution.ordered:
                known[name] = ["cut", *(own for own in known[name] if own != "Intercept")]
            elif process.distribution.unordered:
                # The categories are known only once there are data.
                endings = tuple(_plain(f":{own}") for own in ("Intercept", *known[name]))
                known[name] = [f"CATEGORY:{own}" for own in known[name][2:]]
                known[name] += [
                    term for own, term, _ in self._values if own == name and term.endswith(endings)
                ]
        for name, given, _ in self._values:
            if name not in known:
                raise InputError(f"{self.source}: the model has no process '{name}'. {suggest(name, known)}")
            if given not in map(_plain, known[name]):
                raise InputError(
                    f"{self.source}: {name} has no term '{given}'. {suggest(given, known[name])}"
                )


def _by_equation(process: Any, by_key: Mapping[str, Any]) -> Mapping[str, Any]:
    """A multinomial has its formula once for each category but the first, under keys such as ``=public``."""
    return (
        {f"={own}": by_key["formula"] for own in process.labels[1:]}
        if process.distribution.unordered
        else by_key
    )


def _prefix(key: str) -> str:
    return "" if key == "formula" else f"{key.removeprefix('=')}:"


def _of_data(coding: Coding, term: Term) -> bool:
    """Whether the data, and not the formula, say which groups a term has."""
    return any(factor in coding.groups and not factor.knots for factor in term)


def _later_terms(model: Specification, values: Mapping[Key, float], source: str) -> dict[Key, float]:
    """Zeros for the terms that a built-in model has gained, if the table is from before it had them."""
    added = next((keys for name, keys in _LATER_TERMS.items() if model == type(model).load(name)), [])
    if not added or {key[:2] for key in added} & {key[:2] for key in values}:
        return {}
    terms = some(dict.fromkeys(key_name((process, term, "")) for process, term, _ in added))
    warnings.warn(
        f"{source} has no rows for {terms}, so they are taken as 0.", BayesfertWarning, stacklevel=5
    )
    return dict.fromkeys(added, 0.0)


@lru_cache(maxsize=4096)
def _plain(term: str) -> str:
    return term.replace(" ", "")


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return f"{cell:g}" if isinstance(cell, float) else unguarded(str(cell).strip())


def key_name(key: Key) -> str:
    return f"{key[0]} {key[1]}" + (f" ({key[2]})" if key[2] else "")
