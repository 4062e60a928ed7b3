"""Whom to simulate and under what: women with some values changed, and the coefficients of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.lives import TABLES, Lives, table_columns
from bayesfert.episodes.survey import woman_weights
from bayesfert.errors import InputError, counted, some, suggest
from bayesfert.expressions import life_term, split_lag
from bayesfert.histories import Histories
from bayesfert.life_terms import Moment
from bayesfert.predictions.coefficients import Coefficients
from bayesfert.predictions.notes import death_notes, donor_notes, lacking_cautions
from bayesfert.predictions.other_women import with_groups
from bayesfert.simulation.population import is_yearly
from bayesfert.simulation.runner import Runner
from bayesfert.simulation.states import modelled_states
from bayesfert.simulation.unmodelled import UNCOVERED, remembers_deaths, uncovered_women
from bayesfert.specification import Birth, Specification, Transition
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.processes import ChildProcess, DatedProcess

FLAGS = ("first_born", "multiple", "previous_child_dead", "last_child_dead")
_RANGES = {
    "order": (1, 30),
    "interval": (0.02, 40),
    "mother_age": (8, 65),
    "age_at_first_birth": (8, 65),
    "cohort": (1000, 3000),
    "birth_year": (1000, 3000),
    "years_ago": (0, 100),
}
#: The variables that only a child of a later delivery has, and those that say whether it is one.
OF_LATER, RANKS = {"interval", "previous_child_dead"}, {"order", "first_born"}


@dataclass(frozen=True)
class Scenario:
    model: Specification
    histories: Histories
    coefficients: Coefficients
    zero_effects: bool = False
    #: The date to which each woman is followed, in place of her ``end_date``.
    end: np.ndarray | None = None
    #: The values of built-in variables for every child, and whether only later deliveries count.
    fixed: Mapping[str, float | bool] = field(default_factory=dict)
    later_only: bool = False
    #: Whether every child dies at birth or none dies. None leaves that to the model.
    bereaved: bool | None = None
    #: Whether the deaths of the model's own processes occur.
    own_deaths: bool = True
    #: The values of modelled outcomes and states for everyone, and the years for which a delivery must wait.
    held: Mapping[str, Any] = field(default_factory=dict)
    at_least: float | None = None
    #: Which of the women count, if not all.
    among: np.ndarray | None = None
    #: Whether the women are real and, for an invented one, the values that the user left to their defaults.
    real: bool = True
    assumed: Mapping[str, Any] = field(default_factory=dict)
    #: The covariates that are set, each with its real values by ``woman_id`` if it is a column of ``women``.
    overwritten: Mapping[str, pd.Series | None] = field(default_factory=dict)

    def changed(self, values: Mapping[str, Any], scale: Mapping[str, float] | None = None) -> Scenario:
        """The same women, with ``values`` for covariates or built-in variables, and some covariates scaled."""
        covariates, built_in, held = sorted_values(self.model, values)
        # Some women need not be in every group of the fit.
        named = [own for own in _fitted_groups(self.coefficients) if str(covariates.get(own[0])) == own[1]]
        histories = _with_covariates(self.model, with_groups(self.histories, named), scale or {}, covariates)
        children = self.model.of_type(ChildProcess).values()
        if "birth_year" in built_in and any(map(Lives.of(histories).varying_names, children)):
            raise InputError("birth_year cannot be set, since the model has covariates that change by date.")
        real = self.histories.women.set_index("woman_id")
        overwritten = {name: real.get(name) for name in covariates}
        return with_built_in(replace(self, histories=histories, held=held, overwritten=overwritten), built_in)

    def followed_to(self, age: float | None, longer: float = 0.0) -> Scenario:
        """Follow the women to an age, if one is given, and so many years longer.

        The date at which the data were cut off is no limit to a life.
        """
        dated = self.model.of_type(DatedProcess).items()
        model = self.model.replace(**{name: p.model_copy(update={"before": None}) for name, p in dated})
        if age is None:
            return replace(self, model=model, end=None)
        born, end = (self.histories.women[name].to_numpy(float) for name in ("birth_date", "end_date"))
        years = math.ceil(age + longer) - 1 if self.histories.whole_years else age + longer + self.margin
        # Where the children are the real ones, none must be lost.
        return replace(self, model=model, end=np.fmax(born + years, np.nan if model.of_type(Birth) else end))

    @property
    def margin(self) -> float:
        """How much longer a life is followed than it is read. A period counts only if it is followed to its end."""
        if self.histories.whole_years and is_yearly(self.model):
            return 0.0
        births = self.model.of_type(Birth).values()
        steps = (p.step for p in (*births, *self.model.of_type(Transition).values()) if not p.continuous)
        return max((p.gestation for p in births), default=0.0) + max(steps, default=0.0)

    def weights(self) -> np.ndarray:
        """How much each woman counts."""
        weights = woman_weights(self.model, self.histories) if self.real else None
        weights = np.ones(len(self.histories.women)) if weights is None else weights
        return weights if self.among is None else weights * self.among

    @cached_property
    def runner(self) -> Runner:
        # Children count by their risks, so their deaths need to be drawn only where something follows from them.
        return Runner(
            self.model,
            self.histories,
            end=self.end,
            zero_effects=self.zero_effects,
            twins=self.real,
            bereaved=self.bereaved if remembers_deaths(self.model) else False,
            own_deaths=self.own_deaths,
            at_least=self.at_least,
            held=self.held,
            in_groups=False,
        )

    def notes(self) -> Iterator[str]:
        """What the simulation leaves out or assumes."""
        yield from death_notes(self.model, self.histories if self.real else None, self.bereaved)
        yield from donor_notes(self.model, self.histories, self.overwritten) if self.real else ()
        yield from self.runner.notes
        for column in (own for own in modelled_states(self.model) if own in self.held):
            yield f"Each woman has that value of {column} all her life, and its transitions are off."

    @property
    def cautions(self) -> list[str]:
        terms = (life_term(name) for process in self.model.processes.values() for name in process.inputs)
        return [*lacking_cautions(self.model, self.histories, self.held)] + [
            f"{column} is held, so it never changes, and the terms in since({column}) and happened({column}) are "
            "zero throughout. A woman then has the risks of the start of that clock all her life. To change how "
            "soon women enter a state, set a covariate of its transition."
            for column in sorted({term.x for term in terms if isinstance(term, Moment)} & self.held.keys())
        ]


def _fitted_groups(coefficients: Coefficients) -> Iterator[tuple[str, str]]:
    for coding in (coding for own in (coefficients.codings or {}).values() for coding in own.values()):
        for factor, groups in coding.groups.items():
            for name in factor.x.variables if factor.x.is_name else ():
                yield from ((split_lag(name)[0], label) for label in groups.labels)


def covered(*scenarios: Scenario) -> tuple[list[Scenario], list[str]]:
    """The scenarios among the women whose births the model can give in all of them, and a note on the others."""
    outside = np.logical_or.reduce([uncovered_women(own.model, own.histories) for own in scenarios])
    if not outside.any():
        return [*scenarios], []
    if not scenarios[0].weights()[~outside].any():
        raise InputError(
            f"The model says nothing of the births of a woman {UNCOVERED}. That leaves nobody here. Give other "
            "values, or add a process for such women."
        )
    note = f"The results leave out the {counted(int(outside.sum()), 'woman', 'women')} {UNCOVERED}."
    return [replace(own, among=~outside) for own in scenarios], [note]


def with_built_in(scenario: Scenario, built_in: dict[str, Any]) -> Scenario:
    fixed = {name: value for name, value in built_in.items() if name != "last_child_dead"}
    if fixed and "last_child_dead" in built_in:
        raise InputError(f"last_child_dead is about births, and {some(fixed)} about children. Set one kind.")
    if "order" in fixed and fixed.setdefault("first_born", fixed["order"] == 1) != (fixed["order"] == 1):
        raise InputError("order and first_born contradict each other. Set only order.")
    # The same children must count whatever the values, or a contrast would compare different children.
    unset = (child_variables(scenario.model) & (OF_LATER | RANKS)) - {*fixed}
    later_only = bool(OF_LATER & {*built_in} or (RANKS & {*built_in} and unset))
    if fixed.get("first_born"):
        fixed |= {"order": 1.0, "interval": math.nan, "previous_child_dead": False}
    return replace(scenario, fixed=fixed, later_only=later_only, bereaved=built_in.get("last_child_dead"))


def child_variables(model: Specification) -> set[str]:
    """The built-in variables that the processes of children use. The date of birth sets the clock ``year``."""
    used = {name for p in model.of_type(ChildProcess).values() for name in p.inputs & {*p.built_in, "year"}}
    return {"birth_year" if name == "year" else name for name in used}


def modelled_columns(model: Specification) -> list[str]:
    """The outcomes and the states."""
    return [*dict.fromkeys(p.outcome for p in model.of_type(Outcome).values()), *modelled_states(model)]


def settable_covariates(model: Specification) -> list[str]:
    used = {split_lag(name)[0] for process in model.processes.values() for name in process.columns}
    return sorted(used - {*modelled_columns(model)})


def sorted_values(
    model: Specification, values: Mapping[str, Any], also: tuple[str, ...] = ()
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The values of the user's covariates, the checked ones of built-in variables, and those of modelled columns."""
    if not isinstance(values, Mapping):
        raise InputError("Give values by variable, as in values={'education': 'primary'}.")
    bereaved = ["last_child_dead"] * any(p.sees_deaths for p in model.of_type(Birth).values())
    settable = sorted({*child_variables(model), *also, *bereaved})
    covariates, built_in, held = {}, {}, {}
    for name, value in values.items():
        if name in settable_covariates(model):
            covariates[name] = value
        elif name in modelled_columns(model):
            held[name] = value
        elif name not in settable:
            follows = name in (*Birth.own_clocks, "child_age") or any(
                name in p.inputs for p in model.processes.values()
            )
            cause = (
                "follows from the simulated lives, so it cannot be set" if follows else "is not in the model"
            )
            choices = [*model.covariates, *settable]
            raise InputError(f"'{name}' {cause}. {suggest(str(name), choices) if choices else ''}".strip())
        elif name in FLAGS:
            built_in[name] = as_flag(name, value)
        else:
            (low, high), whole = _RANGES[name], name == "order"
            if not isinstance(value, Real) or not low <= float(value) <= high or (whole and value % 1):
                kind = "a whole number" if whole else "a number of years"
                raise InputError(f"'{name}' must be {kind} from {low} to {high}, not {value!r}.")
            built_in[name] = float(value)
    return covariates, built_in, held


def as_flag(name: str, value: Any) -> Any:
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise InputError(f"'{name}' must be True or False, not {value!r}.")
    return bool(value)


def with_paths(model: Specification, histories: Histories, paths: Histories) -> Histories:
    """The same women and births, with the covariates that ``paths`` gives them. A table that it lacks stays."""
    if not isinstance(paths, Histories):
        raise InputError("paths must be Histories: bf.read_histories(women=..., changes=..., calendar=...).")
    row = pd.Index(paths.women["woman_id"]).get_indexer(histories.women["woman_id"])
    if len(absent := np.flatnonzero(row < 0)):
        raise InputError(
            f"paths lacks {counted(len(absent), 'woman', 'women')} ({histories.where('women', absent)}). "
            "It must hold the same women."
        )
    women = paths.women.iloc[row]
    moved = ~np.isclose(women["birth_date"], histories.women["birth_date"], rtol=0, atol=1e-6)
    if moved.any() or paths.whole_years != histories.whole_years:
        where = histories.where("women", np.flatnonzero(moved) if moved.any() else np.arange(len(row)))
        raise InputError(f"paths gives other dates of birth ({where}). Only covariates may differ.")
    # The same lives are compared only if each woman counts as much, and is seen as long, in both.
    kept = ("weight", "end_date", "entry_date")
    women = women.assign(**{name: histories.women[name].array for name in kept if name in histories.women})
    changes = histories.changes if paths.changes is None else paths.changes
    lost = {*table_columns(histories, "changes")} - {*(() if changes is None else changes)}
    for column in sorted(lost & modelled_states(model).keys()):
        raise InputError(
            f"The changes of paths lack {column}, whose real changes stand in for the moves that no process covers. "
            f"Copy them there. To hold {column} fixed, use values."
        )
    calendar = histories.calendar if paths.calendar is None else paths.calendar
    if changes is not None:
        mother = pd.Index(histories.women["woman_id"]).get_indexer(changes["woman_id"])
        changes = changes.iloc[np.argsort(mother, kind="stable")[np.count_nonzero(mother < 0) :]]
    sources = {**histories.sources, **{name: f"{own} of paths" for name, own in paths.sources.items()}}
    return replace(histories, women=women, changes=changes, calendar=calendar, sources=sources)


def _with_covariates(
    model: Specification, histories: Histories, scale: Mapping[str, float], values: Mapping[str, Any]
) -> Histories:
    """Multiply some covariates and set others, in whichever tables hold them."""
    if not isinstance(scale, Mapping):
        raise InputError("Give scale by covariate, as in scale={'wage': 1.1}.")
    columns = {table: table_columns(histories, table) for table in TABLES}
    usable = [name for name in settable_covariates(model) if any(name in own for own in columns.values())]
    for option, wanted, change in (("scale", scale, _scaled), ("values", values, _set)):
        for name, value in wanted.items():
            if name not in usable:
                hint = suggest(str(name), usable) if usable else "It has none."
                raise InputError(f"{option}: '{name}' is no covariate of the model. {hint}")
            if option == "values" and name in scale:
                raise InputError(f"'{name}' is in both scale and values. Keep one.")
            for table in (table for table in TABLES if name in columns[table]):
                frame = getattr(histories, table)
                histories = replace(histories, **{table: frame.assign(**{name: change(frame[name], value)})})
    return histories


def swapped_processes(
    model: Specification, other: Specification, processes: Iterable[str] | None
) -> list[str]:
    """The processes, and perhaps ``effects``, whose coefficients come from the other fit."""
    known = [*model.processes, *(["effects"] if model.effect_names or model.level else [])]
    chosen = known if processes is None else [processes] if isinstance(processes, str) else list(processes)
    for name in chosen or [""]:
        if name not in known:
            raise InputError(f"processes: the model has no process '{name}'. {suggest(str(name), known)}")
    if differing := [name for name in chosen if form(model, name) != form(other, name)]:
        raise InputError(
            f"The two fits' models differ in {some(differing)}, so their coefficients mean different things. "
            "Fit the same model to both."
        )
    return chosen


def form(model: Specification, name: str) -> object:
    """All that gives the coefficients of a process, or of ``effects``, their meaning."""
    if name == "effects":
        return model.effects, [(own, p.effects, p.loading) for own, p in model.processes.items() if p.effects]
    if name not in model.processes:
        return None
    process = model.processes[name]
    keys: tuple[str, ...] = (
        "type",
        "family",
        "step",
        "effect",
        "orders",
        "gestation",
        "outcome",
        "stayers_effect",
    )
    keys += ("state", "origins", "destinations", "labels", "group_effect", "death_lag")
    # The origin matters only where there is a first birth to wait for.
    origin = getattr(process, "first_origin", None) if getattr(process, "orders", (0,))[0] == 1 else None
    terms = {key: set(formula.terms) for key, formula in process.formulas.items()}
    return [getattr(process, key, None) for key in keys], origin, getattr(process, "ages", (0,))[0], terms


def _scaled(column: pd.Series, factor: Any) -> pd.Series:
    if not pd.api.types.is_float_dtype(column):
        raise InputError(f"scale: '{column.name}' is not a number. Give it a value with values=.")
    if not isinstance(factor, Real) or not math.isfinite(factor):
        raise InputError(f"scale: the factor for '{column.name}' must be a number, not {factor!r}.")
    return column * float(factor)


def _set(column: pd.Series, value: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [str(label) for label in column.cat.categories]
        if str(value) not in labels:
            raise InputError(f"values: '{column.name}' has no group '{value}'. {suggest(str(value), labels)}")
        return pd.Categorical.from_codes(np.full(len(column), labels.index(str(value))), dtype=column.dtype)
    flag = pd.api.types.is_bool_dtype(column)
    number = isinstance(value, Real | np.bool_) and math.isfinite(value)
    if not number or (flag and value not in (0, 1)):
        kind = "True or False" if flag else "a number"
        raise InputError(f"values: '{column.name}' must be {kind}, not {value!r}.")
    return pd.Series(value, index=column.index, dtype=column.dtype).array
