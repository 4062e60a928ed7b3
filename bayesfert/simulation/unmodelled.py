"""The deaths, the births and the women that no process of a model covers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfert.episodes.follow_up import with_lapses
from bayesfert.episodes.group_means import with_means
from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.timeline import States
from bayesfert.errors import counted
from bayesfert.expressions import Expression, split_lag
from bayesfert.histories import Histories
from bayesfert.simulation.copies import time_at_risk
from bayesfert.simulation.population import conditions, stand_in_weights
from bayesfert.specification import Birth, ChildDeath, Specification, WomanOutcome
from bayesfert.years import TIME_TOLERANCE

UNCOVERED = "whom a birth process skips for a missing value, or whom 'where' leaves out of them all"
#: Some children, and the lowest and the highest age of theirs.
Band = tuple[np.ndarray, tuple[float, float]]


@dataclass(frozen=True)
class AgeTable:
    """The Kaplan-Meier share of children to whom something has happened by each age."""

    ages: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(
        cls, real: Lives, happened: np.ndarray, safe: Sequence[Band] = (), weights: np.ndarray | None = None
    ) -> AgeTable:
        """It is taken to happen, where it does, when the child dies or leaves observation, and never while ``safe``."""
        death = np.mean(real.death_ages, axis=0)
        exit_age = np.where(np.isnan(death), real.child_end - real.child_born, death)
        weight = np.ones(len(exit_age)) if weights is None else weights[real.mother]
        happened = happened & (weight > 0)
        ages, number = np.unique(exit_age[happened], return_inverse=True)
        counts, reached = np.bincount(number, weight[happened]), np.searchsorted(ages, exit_age, "right")

        def followed(weight: np.ndarray) -> np.ndarray:
            return np.bincount(reached, weight, len(ages) + 1)[:0:-1].cumsum()[::-1]

        exposed = followed(weight) - sum(followed(weight * own) * _within(ages, band) for own, band in safe)
        return cls(ages, 1 - np.cumprod(1 - counts / np.maximum(exposed, counts)))

    def __len__(self) -> int:
        return len(self.ages)

    def draw(self, chance: np.ndarray) -> np.ndarray:
        """An age for each uniform number; infinite for never."""
        return np.append(self.ages, np.inf)[np.searchsorted(self.shares, chance)]


def _within(age: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    return ((age > band[0] + TIME_TOLERANCE) | (band[0] == 0)) & (age <= band[1] + TIME_TOLERANCE)


def remembers_deaths(model: Specification) -> bool:
    return any(process.sees_deaths for process in model.processes.values())


def unmodelled_deaths(model: Specification, real: Lives) -> AgeTable | None:
    """The real deaths at ages or of children that no process covers, if any formula would notice them."""
    age, bands = np.mean(real.death_ages, axis=0), []
    other = ~np.isnan(age)
    if not remembers_deaths(model) or not other.any():
        return None
    for process in model.of_type(ChildDeath).values():
        chosen = np.ones(len(age), dtype=bool)
        if process.where or process.missing == "skip":
            chosen = np.bincount(time_at_risk(process, real).spell, minlength=len(age)) > 0
        bands.append((chosen, process.ages))
        other &= ~(chosen & _within(age, process.ages))
    return AgeTable.of(real, other, bands, stand_in_weights(model, real)) if other.any() else None


def birth_notes(model: Specification, real: Lives, given: np.ndarray) -> list[str]:
    """On the real births that ``where`` leaves to no process: the ``given`` children's, and the later ones."""
    processes = model.of_type(Birth).values()
    notes: list[str] = []
    if not len(real.mother) or not any(own.where or own.missing == "skip" for own in processes):
        return notes
    kept, real = len(np.unique(real.deliveries.of_child[given])), with_lapses(model, real)
    if kept:
        notes.append(
            f"The {counted(kept, 'real delivery', 'real deliveries')} from before the model takes over are kept."
        )
    if (
        left := len(real.deliveries.date)
        - kept
        - sum(int(time_at_risk(own, real).event.sum()) for own in processes)
    ) > 0:
        notes.append(
            f"No birth is simulated in time that no birth process covers. {left:,} of the "
            f"{len(real.deliveries.date):,} real deliveries fall there."
        )
    return notes


def uncovered_women(model: Specification, histories: Histories) -> np.ndarray:
    """Which women cannot be given their births: a process skips them, or none chooses them, whatever they do."""
    processes, count = model.of_type(Birth).values(), len(histories.women)
    if not any(own.where or own.missing == "skip" for own in processes):
        return np.zeros(count, dtype=bool)
    real, changing = Lives.of(with_means(model, histories)), table_columns(histories, "changes")
    moving = {*changing, *(own.outcome for own in model.of_type(WomanOutcome).values())}
    moving |= {name for own in processes for name in (*own.clocks, *own.built_in)}
    fixed = {name: own for name, own in real.of_women.items() if name not in moving}
    flags = {f"missing({name})": np.asarray(pd.isna(own)) for name, own in fixed.items()}

    def lacks(name: str) -> np.ndarray:
        if (column := split_lag(name)[0]) not in changing:
            return flags.get(f"missing({name})", np.zeros(count, dtype=bool))
        states = States.of(real, column)
        return np.bincount(states.woman, states.coded[0] >= 0) == 0

    taken, skipped = np.zeros((2, count), dtype=bool)
    for process in processes:
        values = fixed | flags | ({"cohort": real.born} if "cohort" in process.built_in else {})
        chosen, sure, skips = (
            np.ones(count, dtype=bool),
            np.ones(count, dtype=bool),
            process.missing == "skip",
        )
        for part in map(Expression.of, conditions(process.condition.tree) if process.condition else ()):
            if part.variables <= values.keys():
                doubtful = part.variables & fixed.keys() if skips else ()
                chosen &= part.surely(False, doubtful).evaluate(values) != 1
                sure &= part.surely(True, doubtful).evaluate(values) == 1
        for name in process.variables if skips else ():
            sure &= ~lacks(name)
        taken, skipped = taken | chosen, skipped | chosen & ~sure
    return skipped | ~taken


def skipping_notes(model: Specification, real: Lives) -> Iterator[str]:
    for name, process in model.processes.items():
        columns = (process.variables & real.of_women.keys()) - {*real.varying_names(process)}
        columns -= {getattr(own, "outcome", None) for own in model.processes.values()}
        for column in sorted(columns & process.columns) if process.missing == "skip" else ():
            if lacking := int(pd.isna(real.of_women[column]).sum()):
                women = counted(lacking, "woman who lacks", "women who lack")
                yield f"The process {name} leaves out the {women} {column}, in the simulation too."
