"""A whole model as frozen data, and its file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from os import PathLike
from types import MappingProxyType
from typing import Any, Self, TypeVar

import tomli_w

from bayesfert.errors import InputError, suggest
from bayesfert.expressions import split_lag
from bayesfert.limits import MOST_PROCESSES
from bayesfert.specification.effects import Effects
from bayesfert.specification.model_file import find_model, parse_toml, read_text
from bayesfert.specification.priors import DEFAULT_RULES, flatten_keys, parse_prior
from bayesfert.specification.processes import Process
from bayesfert.specification.record import check_name
from bayesfert.specification.simultaneous import check_log_hazards, reduced_processes
from bayesfert.specification.survey import Survey
from bayesfert.specification.types import PROCESS_TYPES, Spell

_FILE_KEYS = ("title", "entry", "process", "effects", "priors", "survey")
_ENTRY_RULES = ("conditional", "whole_history", "approximate")
#: These name arguments of the constructor, or variables and dimensions of a posterior.
_RESERVED: tuple[str, ...] = (*_FILE_KEYS, "sd", "corr", "effect", "effect_pair", "chain", "draw", "woman")
_RESERVED += ("point", "mass", "effect_point", "mass_point", "likelihood")

_Type = TypeVar("_Type", bound=Process)


class Specification:
    """Processes, effects and priors, without data. Users meet it as :class:`bayesfert.Model`."""

    def __init__(
        self,
        /,
        *,
        title: str = "",
        entry: str = "conditional",
        effects: Effects | None = None,
        priors: Mapping[str, Any] | None = None,
        survey: Survey | None = None,
        **processes: Process,
    ) -> None:
        for part, kind, form in (
            (effects, Effects, "effects as bf.Effects(...)"),
            (survey, Survey, "survey as bf.Survey(weights=True, clusters=True)"),
            (priors, Mapping, 'priors as {"PROCESS.TERM": "normal(0, 1)"}'),
        ):
            if part is not None and not isinstance(part, kind):
                raise InputError(f"Give {form}.")
        self._title = str(title)
        self._entry = entry
        self._effects = effects or Effects()
        self._survey = survey or Survey()
        self._priors = {key: str(text) for key, text in flatten_keys(priors or {})}
        self._processes = {name: _by_level(name, own, self._effects) for name, own in processes.items()}
        self._check()

    @property
    def title(self) -> str:
        """The model's title, which is empty if it has none."""
        return self._title

    @property
    def entry(self) -> str:
        """How the time before a woman's ``entry_date`` is used."""
        return self._entry

    @property
    def processes(self) -> Mapping[str, Process]:
        """Each process, by its name."""
        return MappingProxyType(self._processes)

    @property
    def effects(self) -> Effects:
        """The distribution of the effects, and their levels."""
        return self._effects

    @property
    def survey(self) -> Survey:
        """The parts of a survey's design that a fit uses."""
        return self._survey

    @property
    def priors(self) -> Mapping[str, str]:
        """The priors that replace defaults, by ``process.term`` or ``process.term.level``."""
        return MappingProxyType(self._priors)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The woman's effects, in the order in which the processes name them."""
        return tuple(dict.fromkeys(name for p in self._processes.values() for name in p.effects))

    @property
    def group_effect_names(self) -> tuple[str, ...]:
        """The effects that the women of one group share."""
        return tuple(dict.fromkeys(p.group_effect for p in self._processes.values() if p.group_effect))

    @property
    def level(self) -> str | None:
        """The column of ``women`` that names the groups that have effects, or None."""
        return next(iter(self._effects.levels.values()), None)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the model needs from the user's data."""
        columns = {split_lag(name)[0] for p in self._processes.values() for name in p.columns}
        return tuple(sorted(columns.union(self._effects.levels.values())))

    def of_type(self, kind: type[_Type]) -> dict[str, _Type]:
        """The processes of one class, by name, as in ``of_type(bf.Birth)``."""
        return {name: process for name, process in self._processes.items() if isinstance(process, kind)}

    def update(self, process: str, /, **changes: Any) -> Self:
        """A checked copy with keys of one process changed, as in ``update("infant_death", effect=None)``."""
        if not isinstance(process, str) or process not in self._processes:
            raise InputError(f"There is no process {process!r}. {suggest(str(process), self._processes)}")
        with located(f"[process.{process}]"):
            changed = self._processes[process].copy(update=changes)
        return self.replace(**{process: changed})

    def replace(self, /, **changes: Any) -> Self:
        """A copy with other processes (``None`` removes one), or another title, effects or priors.

        A group's effect stays the group's, unless the new ``effects`` give ``levels`` of their own.
        """
        parts: dict[str, Any] = {
            key: getattr(self, key) for key in ("title", "entry", "effects", "survey")
        } | self._processes
        known = [*parts, "priors"]
        for key, part in changes.items():
            if key not in known and not isinstance(part, Process):
                remedy = suggest(key, known)
                if owners := [name for name, own in self._processes.items() if key in type(own).model_fields]:
                    remedy += (
                        f' To change a key of one process, write model.update("{owners[0]}", {key}=...).'
                    )
                raise InputError(f"The model has no process or part '{key}'. {remedy}")
        parts = {key: part for key, part in (parts | changes).items() if part is not None}
        effects = parts.get("effects", Effects())
        silent = isinstance(effects, Effects) and "levels" not in effects.model_fields_set
        if self.level and (silent or "effects" not in changes):
            # An effect that no process has any longer needs no level.
            named = {n for p in parts.values() if isinstance(p, Process) for n in (p.effect, p.group_effect)}
            levels = {name: column for name, column in self._effects.levels.items() if name in named}
            parts["effects"] = effects.copy(update={"levels": levels})
        kept = {key: text for key, text in self._priors.items() if key.split(".")[0] in parts}
        if "priors" not in changes:
            gone = _keys_of_effects(self) - _keys_of_effects(type(self)(**parts))
            parts["priors"] = {key: text for key, text in kept.items() if key not in gone}
        return type(self)(**parts)

    @property
    def simultaneous(self) -> bool:
        """Whether a formula holds another process's ``log_hazard``."""
        return any(process.log_hazards for process in self._processes.values())

    def reduced(self) -> Self:
        """The same model without such terms: see :mod:`bayesfert.specification.simultaneous`."""
        if not self.simultaneous:
            return self
        return self.replace(**reduced_processes(self._processes), effects=Effects(), priors={})

    def with_bindings(self, bindings: Mapping[str, Any] | None) -> Self:
        """As it was bound for a fit. One saved without bindings is from before its names were built in."""
        processes = {
            name: process.bound(*bindings[name]) if bindings else process.bound(process.inputs, ())
            for name, process in self._processes.items()
        }
        return self.replace(**processes)

    @classmethod
    def load(cls, source: str | PathLike[str]) -> Self:
        """Read a model file, given its path or the name of a built-in model."""
        path = find_model(source)
        with located(path.name):
            return cls.from_toml(read_text(path))

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """Read a model from the text of a model file."""
        document = parse_toml(text)
        for key, value in document.items():
            if key not in _FILE_KEYS:
                raise InputError(f"There is no key or table '{key}'. {suggest(key, _FILE_KEYS)}")
            plain = key in ("title", "entry")
            if isinstance(value, dict) == plain:
                raise InputError(f"'{key}' must be {'text' if plain else f'a table, headed [{key}]'}.")
        with located("[effects]"):
            effects = Effects(**document.get("effects", {}))
        with located("[survey]"):
            survey = Survey(**document.get("survey", {}))
        processes = {name: _process(name, keys) for name, keys in document.get("process", {}).items()}
        given: dict[str, Any] = {
            key: document[key] for key in ("title", "entry", "priors") if key in document
        }
        given |= processes
        return cls(effects=effects, survey=survey, **given)

    def to_toml(self) -> str:
        """The text of a model file for this model."""
        document = {
            "title": self.title,
            "entry": None if self.entry == _ENTRY_RULES[0] else self.entry,
            "process": {name: process.options() for name, process in self._processes.items()},
            "effects": self.effects.options(),
            "survey": self.survey.options(),
            "priors": self._priors,
        }
        return tomli_w.dumps({key: value for key, value in document.items() if value})

    def _check(self) -> None:
        if not self._processes:
            raise InputError("A model needs at least one process, headed [process.NAME].")
        if len(self._processes) > MOST_PROCESSES:
            raise InputError(f"A model has at most {MOST_PROCESSES} processes. Join some, with C(order).")
        if self._entry not in _ENTRY_RULES:
            raise InputError(f"entry cannot be {self._entry!r}. {suggest(str(self._entry), _ENTRY_RULES)}")
        for name, process in self._processes.items():
            _check_process_name(name)
            if not isinstance(process, Process):
                raise InputError(f"'{name}' is not a process, such as bf.Birth(...) or bf.ChildDeath(...).")
        for (one, first), (other, second) in combinations(self._processes.items(), 2):
            # Whether two different comparisons exclude each other is for the data to show.
            alike = first.condition == second.condition or None in (first.where, second.where)
            if first.type == second.type and alike and first.overlaps(second):
                raise InputError(
                    f"The processes '{one}' and '{other}' cover the same events, which would count twice. "
                    "Give them different orders, ages, states or events, or each its own 'where', or join them."
                )
        self._check_levels()
        for effect in dict.fromkeys(p.loaded for p in self._processes.values() if p.loaded):
            name, first = next(
                (n, p) for n, p in self._processes.items() if effect in (p.effect, p.group_effect)
            )
            if (
                "loading" in first.formulas
                and first.loaded == effect
                and () not in first.formulas["loading"].terms
            ):
                raise InputError(
                    f"[process.{name}]: The loading needs its intercept, which is fixed at 1 here to give "
                    f"'{effect}' a scale and a sign."
                )
        for name, process in self._processes.items():
            with located(f"[process.{name}]"):
                check_log_hazards(process, self._processes, self._effects)
        owners = [*self._processes, "effects"]
        for key, text in self._priors.items():
            with located(f"[priors] {key}"):
                parse_prior(text)
                owner, _, term = key.partition(".")
                if owner not in owners or not term:
                    raise InputError(f"Write a key as PROCESS.TERM. {suggest(owner, owners)}")

    def _check_levels(self) -> None:
        for name in self._effects.levels:
            if name not in self.group_effect_names:
                raise InputError(
                    f"[effects.levels]: No process has the effect '{name}'. Write EFFECT = \"COLUMN\" here, and name "
                    f'the effect in a process, as in effect = ["frailty", "{name}"].'
                )
        if self.level and not self.effect_names and self._effects.distribution != "normal":
            raise InputError(
                "[effects]: The distribution is that of the woman's effects, and the model has none. A group's "
                "effects are normal. Remove the key distribution."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __repr__(self) -> str:
        lines = [self.title or "Model"]
        for name, process in self._processes.items():
            options = process.options()
            lines += ["", name, *(f"  {key}: {value}" for key, value in options.items())]
        if self.effect_names:
            relation = "correlated" if self.effects.correlated else "independent"
            kind = self.effects.distribution + (f", {relation}" if len(self.effect_names) > 1 else "")
            lines += ["", f"Effects ({kind}): {', '.join(self.effect_names)}"]
        if names := self.group_effect_names:
            kind = ", correlated" if self.effects.correlated else ", independent"
            lines += [
                "",
                f"Effects of each {self.level} (normal{kind * (len(names) > 1)}): {', '.join(names)}",
            ]
        lines += ["", "Priors", *(f"  {key}: {text}" for key, text in self._priors.items())]
        return "\n".join([*lines, *(f"  {rule}" for rule in DEFAULT_RULES.splitlines())])


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in front of an input error's message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def refuse_level(model: Specification, what: str) -> None:
    """For what would pass over the groups' effects."""
    if model.level:
        raise InputError(
            f"{what} cannot allow for the effects of each {model.level}. Use a model without [effects.levels]."
        )


def refuse_log_hazards(model: Specification, what: str) -> None:
    if model.simultaneous:
        raise InputError(
            f"{what} cannot be worked out for a model with log_hazard(...). Put the other process's covariates in "
            "the formula in its place, and correlate the two effects."
        )


def _check_process_name(name: str) -> None:
    if check_name(name) in _RESERVED:
        raise InputError(f"A process cannot be called '{name}'. Choose another name.")


def _keys_of_effects(model: Specification) -> set[str]:
    """Those that its priors may have. One whose effects are removed goes with them."""
    levels = model.effect_names, model.group_effect_names
    terms = [f"sd.{name}" for names in levels for name in names]
    terms += ["sd"] * any(levels) + ["corr"] * (model.effects.correlated and max(map(len, levels)) > 1)
    terms += ["point", "mass"] * (bool(levels[0]) and model.effects.distribution == "mass_points")
    return {f"effects.{term}" for term in terms}


def _by_level(name: str, process: Process, effects: Effects) -> Process:
    """The process with the woman's effect as ``effect``, and her group's as ``group_effect``."""
    if not isinstance(process, Process):
        return process
    named = [own for own in (process.effect, process.group_effect) if own]
    hers, shared = ([own for own in named if (own in effects.levels) == listed] for listed in (False, True))
    if len(hers) > 1 or len(shared) > 1:
        raise InputError(
            f"[process.{name}]: '{named[0]}' and '{named[1]}' are both {'the woman' if hers else 'a group'}'s, and a "
            "process has at most one effect of each level. List the group's alone under [effects.levels], as in "
            f'{named[1]} = "cluster".'
        )
    if (staying := getattr(process, "stayers_effect", None)) in effects.levels:
        raise InputError(
            f"[process.{name}]: stayers_effect must be an effect of the woman, and '{staying}' is her group's. "
            "Name another, or remove the key."
        )
    keys = {"effect": next(iter(hers), None), "group_effect": next(iter(shared), None)}
    return process if keys["effect"] == process.effect else process.copy(update=keys)


def _process(name: str, keys: object) -> Process:
    with located(f"[process.{name}]"):
        if not isinstance(keys, dict):
            raise InputError("Head each process with a name of its own, as in [process.first_birth].")
        _check_process_name(name)
        kind = str(keys.get("type", ""))
        if kind not in PROCESS_TYPES:
            cause = f"There is no type '{kind}'." if kind else "The key 'type' is missing."
            raise InputError(f"{cause} {suggest(kind, PROCESS_TYPES)}")
        return PROCESS_TYPES[kind](**keys)


def variables_to_read(model: Specification | None) -> tuple[str, ...]:
    """What a command asks of a survey's file for this model, or to check the file without one."""
    variables = tuple(model.covariates) if model else ()
    # The spells of a DHS recode are those of its contraceptive calendar.
    spells = model is None or model.of_type(Spell)
    return (
        (*variables, "contraception")
        if spells and "contraception" not in map(str.lower, variables)
        else variables
    )
