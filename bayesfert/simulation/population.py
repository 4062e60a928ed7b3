"""The women of a simulation, the births that the model takes as given, and what new children are made of."""

from __future__ import annotations

import ast
import math
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import distinct_rows
from bayesfert.episodes.lives import CHILD_DATES, Lives
from bayesfert.episodes.survey import woman_weights
from bayesfert.episodes.variables import check_tables
from bayesfert.errors import InputError, some
from bayesfert.expressions import columns_behind, life_term
from bayesfert.histories import Histories
from bayesfert.histories.readers.reading import read_women
from bayesfert.life_terms import Count
from bayesfert.simulation.copies import time_at_risk
from bayesfert.simulation.loop.tables import CHILD
from bayesfert.simulation.outcomes import by_column, held_number, open_column
from bayesfert.simulation.sources import as_floats
from bayesfert.specification import Birth, ChildDeath, ChildOutcome, Specification, Transition, WomanOutcome
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.processes import ChildProcess
from bayesfert.specification.specification import located
from bayesfert.years import TIME_TOLERANCE

Women: TypeAlias = pd.DataFrame | str | PathLike[str] | int | Histories

_COHORTS = (1950, 1970)
_MOST_WOMEN = 20_000_000
#: Without real children: the boys in a thousand, and the share of deliveries that are twins.
_BOYS, _TWINS = 512, 0.015


def starting_histories(
    model: Specification, women: Women, rng: np.random.Generator, drawn: Collection[str]
) -> Histories:
    """The women, on the scale of dates that the model's births need. Real histories stay whole."""
    births = model.of_type(Birth)
    if isinstance(women, Histories):
        histories = women
    elif not births and model.of_type(ChildProcess):
        raise InputError("The model has no birth process, so it cannot give these women children. Add one.")
    elif isinstance(women, Integral) and any(p.table == "women" for p in model.processes.values()):
        histories = _invent(model, int(women), rng, drawn)
    elif isinstance(women, Integral):
        raise InputError("The model needs a table of spells, to say how long each can be followed.")
    else:
        histories = read_women(women)
    return on_model_scale(model, histories)


def has_children(model: Specification) -> bool:
    """Whether a model explains anything of children. If not, the real ones and their deaths are kept."""
    return bool(model.of_type(Birth) or model.of_type(ChildProcess))


def is_yearly(model: Specification) -> bool:
    """Whether births and changes of state come in periods of one year, so that whole-year dates serve."""
    processes = (*model.of_type(Birth).values(), *model.of_type(Transition).values())
    return all(not process.continuous and process.step == 1 for process in processes)


def on_model_scale(model: Specification, histories: Histories) -> Histories:
    """The histories with exact dates in place of whole years, if the model's births need them."""
    if not histories.whole_years or is_yearly(model):
        return histories
    shifts = {"birth_date": 0.5, "end_date": 1.0, "death_date": 0.5, "origin_date": 0.5}
    tables = {
        name: table.assign(**{own: table[own] + shift for own, shift in shifts.items() if own in table})
        for name in ("women", "births", "spells")
        if (table := getattr(histories, name)) is not None
    }
    note = "The whole-year dates of birth were taken as mid-year, since the model needs exact dates."
    return replace(histories, **tables, whole_years=False, notes=(*histories.notes, note))


def with_stand_in_dates(model: Specification, histories: Histories) -> Histories:
    """Lives are drawn along dates. Where the data have none and the model reads none, any will do."""
    if not histories.undated:
        return histories
    for name, process in model.processes.items():
        with located(f"[process.{name}]"):
            check_tables(process, replace(histories, lacking=histories.undated))
    women = histories.women.fillna({"birth_date": 1500.0, "end_date": 2200.0})
    births = histories.births.fillna({"birth_date": 1600.0, "end_date": 2200.0})
    return replace(histories, women=women, births=births)


def without_stand_ins(histories: Histories) -> Histories:
    for role, _, name in (own.partition(".") for own in histories.undated):
        for table in (role, "births") if name == "end_date" else (role,):
            histories = replace(histories, **{table: getattr(histories, table).assign(**{name: np.nan})})
    return histories


def given_children(model: Specification, lives: Lives) -> np.ndarray:
    """Which of the real children are born before the model's first birth process takes over."""
    births, deliveries = model.of_type(Birth).values(), lives.deliveries
    lowest = min((process.orders[0] for process in births), default=math.inf)
    early = (deliveries.order < lowest) | _too_young(births, lives)
    steady = [_steady(model, own) if own.where or own.missing == "skip" else own for own in births]
    if len(lives.mother) and any(process.where or process.missing == "skip" for process in steady):
        first = np.full(len(lives.born), np.inf)
        for process in steady:
            segments = time_at_risk(process, lives)
            # An event at the very start counts in discrete time, and not in continuous time.
            margin = TIME_TOLERANCE if process.continuous else -TIME_TOLERANCE
            np.minimum.at(
                first, segments.woman, segments.origin + segments.start + process.gestation + margin
            )
        early |= deliveries.date < first[deliveries.woman]
    # The model draws all that follow the first that it draws.
    drawn_from = np.full(len(lives.born), np.inf)
    np.minimum.at(drawn_from, deliveries.woman[~early], deliveries.date[~early])
    return (deliveries.date < drawn_from[deliveries.woman])[deliveries.of_child]


def _too_young(births: Collection[Birth], lives: Lives) -> np.ndarray:
    """The deliveries before the lowest age at which their order is covered or, if it never is, any order."""
    deliveries = lives.deliveries
    age = deliveries.date - lives.born[deliveries.woman]
    young, covered, reached = np.ones(len(age), bool), np.zeros(len(age), bool), np.zeros(len(age), bool)
    for process in births:
        own = (deliveries.order >= process.orders[0]) & (deliveries.order <= process.orders[1])
        old_enough = age >= process.age[0] + process.gestation
        young, covered, reached = young & ~old_enough, covered | own, reached | own & old_enough
    return np.where(covered, ~reached, young)


def conditions(node: ast.expr) -> list[ast.expr]:
    """The parts of a comparison that must all hold."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [own for value in node.values for own in conditions(value)]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):
        return conditions(node.left) + conditions(node.right)
    return [node]


def _steady(model: Specification, process: Birth) -> Birth:
    """The process with only those conditions of ``where``, and those covariates, that rest on nothing simulated."""
    simulated = {*process.built_in, *process.moments, "duration"} - {"cohort"}
    simulated |= {own.state for own in model.of_type(Transition).values()}
    simulated |= {own.outcome for own in model.of_type(WomanOutcome).values()}

    def steady(name: str) -> bool:
        return not isinstance(life_term(name), Count) and not simulated & {*columns_behind(name)}

    kept = []
    for tree in conditions(deepcopy(process.condition.tree)) if process.condition else ():
        names = [own for own in ast.walk(tree) if isinstance(own, ast.Name) and own.id in process.choosing]
        if all(steady(own.id) for own in names):
            for own in names:
                own.id = f"`{own.id}`"
            kept.append(f"({ast.unparse(tree)})")
    covariates = [f"I(`{name}`)" for name in sorted(process.variables & process.columns) if steady(name)]
    bare = {
        "formula": " + ".join(["1", *covariates]),
        "loading": None,
        "stayers": None,
        "stayers_effect": None,
    }
    return process.model_copy(update=bare | {"where": " & ".join(kept) or None})


class Nursery:
    """What children are made of. Their covariates are those of real children drawn at random, or else a sex."""

    def __init__(self, model: Specification, real: Lives) -> None:
        self.real, self.processes = real, by_column(model, ChildOutcome)
        self.outcomes = list(self.processes)
        self.twin_rate = _TWINS * any("multiple" in process.inputs for process in model.processes.values())
        #: The children's columns, and the rows of them from which a new child's is drawn.
        self.pool: dict[str, Any] = (
            {} if "sex" in real.of_women else {"sex": pd.Categorical(["female", "male"])}
        )
        self.donors: np.ndarray = (np.arange(1000) >= 1000 - _BOYS).astype(np.int32)
        if len(real.mother):
            self.twin_rate = float(np.mean(real.deliveries.size > 1))
            self.pool = {
                name: real.of_children[name] for name in model.covariates if name in real.of_children
            }
            # A value may be missing only if every process that uses it has a group for that.
            needed = {
                name for own in model.processes.values() if own.missing != "group" for name in own.columns
            }
            known = [~pd.isna(self.pool[name]) for name in needed & self.pool.keys() - {*self.outcomes}]
            self.donors = np.flatnonzero(
                np.logical_and.reduce([np.ones(len(real.mother), dtype=bool), *known])
            )
            if not len(self.donors):
                raise InputError(
                    f"No real child has all of {some(sorted(needed & self.pool.keys()))}. Fill them in."
                )
            if self.pool.keys() - {"sex", *self.outcomes}:
                self.donors = _by_weight(model, real, self.donors)
            # One child stands for all who are like it, so that the loop has few rows to keep at hand.
            covariates = [own[self.donors] for name, own in self.pool.items() if name not in self.outcomes]
            kind, first = distinct_rows(covariates, len(self.donors))
            self.donors = self.donors[first][kind].astype(np.int32)
        for name in self.outcomes:
            self.pool[name] = open_column(self.processes[name], real, self.pool.get(name), len(real.mother))

    def number(self, outcome: str, value: Any) -> float:
        """The loop's number for a value at which an outcome is held."""
        return held_number(self.processes[outcome], self.pool[outcome], value)

    def given(self, child: np.ndarray, end: np.ndarray | None, settled: bool) -> np.ndarray:
        """These real children as the loop's records, followed to their mothers' ``end`` if that is given.

        Unless their fates are ``settled``, those are still to be drawn.
        """
        real, records = self.real, np.zeros(len(child), CHILD)
        records["donor"], records["born"] = child, real.child_born[child]
        records["end"] = real.child_end[child] if end is None else end[real.mother[child]]
        records["died"], records["age"], records["known"] = np.inf, np.nan, -1.0
        if settled:
            died, dated = real.child_died[child], ~np.isnan(real.death_date[child])
            records["died"] = died
            records["age"] = np.where(dated | np.isinf(died), np.nan, died - records["born"])
            records["known"] = np.where(
                np.isinf(died), np.maximum(real.child_end[child] - records["born"], 0), np.inf
            )
        return records

    def given_outcomes(self, child: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.zeros((len(child), 0)), *(as_floats(self.pool[own])[child] for own in self.outcomes)]
        )


def stand_in_weights(model: Specification, real: Lives) -> np.ndarray:
    """How much each real woman counts in the rates that stand in for a process. Invented women have no weight."""
    weights = woman_weights(model, real.histories) if "weight" in real.of_women else None
    return np.ones(len(real.born)) if weights is None else weights


def _by_weight(model: Specification, real: Lives, child: np.ndarray) -> np.ndarray:
    """These children, each as often as its mother's weight says, if the model uses weights."""
    if not np.ptp(weights := stand_in_weights(model, real)[real.mother[child]]):
        return child
    shares, count = np.cumsum(weights), max(4 * len(child), 10_000)
    return child[np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])]


def births_table(lives: Lives) -> pd.DataFrame:
    dates = (lives.child_born, lives.child_end, lives.death_date, lives.death_age_min, lives.death_age_max)
    columns = {"woman_id": lives.histories.women["woman_id"].array[lives.mother]} | dict(
        zip(CHILD_DATES, dates, strict=True)
    )
    return pd.DataFrame(columns | lives.of_children, index=pd.RangeIndex(1, len(lives.mother) + 1))


def first_births(model: Specification, lives: Lives, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Dates of first birth for a model that starts at the second, and a note on where they came from."""
    if min(process.orders[0] for process in model.of_type(Birth).values()) > 2:
        raise InputError(
            "The model has no process for second births. Add one, or simulate from real histories."
        )
    if "age_at_first_birth" in lives.of_women:
        ages, note = lives.of_women["age_at_first_birth"], "the column age_at_first_birth"
        if isinstance(ages, pd.Categorical) or (np.abs(ages - 36.5) > 28.5).any():
            raise InputError("age_at_first_birth must hold ages from 8 to 65, or be empty for the childless.")
    else:
        ages = 16 + rng.gamma(5, 1.8, len(lives.born)).clip(max=28)
        note = "a gamma distribution with mean 25 and sd 4 (a column age_at_first_birth would replace it)"
    dates = lives.born + (np.floor(ages) if lives.whole_years else ages)
    return np.where(
        dates <= lives.end, dates, np.inf
    ), f"The model has no first births: their ages come from {note}."


def _invent(model: Specification, count: int, rng: np.random.Generator, drawn: Collection[str]) -> Histories:
    if not 1 <= count <= _MOST_WOMEN:
        raise InputError(f"The number of women must be from 1 to {_MOST_WOMEN:,}, not {count:,}.")
    made = {"sex", *drawn, *(p.outcome for p in model.of_type(Outcome).values())}
    if needed := [name for name in model.covariates if name not in made]:
        raise InputError(
            f"The model uses {some(needed)}, so it needs a table of women with those columns, not a number."
        )
    born, yearly = rng.uniform(*_COHORTS, count), is_yearly(model)
    born = np.floor(born) if yearly else born
    follow = max(
        (p.ages[1] if p.age or p.until else 5 for p in model.of_type(ChildDeath).values()), default=0
    )
    span = math.ceil(max((process.age[1] for process in model.of_type(Birth).values()), default=50) + follow)
    table = pd.DataFrame({"woman_id": np.arange(1, count + 1), "birth_date": born, "end_date": born + span})
    histories = read_women(table, dates=None if yearly else "decimal")
    note = f"The women are born evenly from {_COHORTS[0]} to {_COHORTS[1] - 1}, and followed to age {span}."
    return replace(histories, notes=(note,))
