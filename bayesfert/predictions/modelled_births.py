"""Which births a model speaks of, and the ages at which women have them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from bayesfert.episodes.admission import complete_cases
from bayesfert.episodes.arrays import ranks
from bayesfert.episodes.follow_up import with_lapses
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.types.birth import birth_segments
from bayesfert.errors import InputError, counted
from bayesfert.histories.histories import Histories
from bayesfert.simulation.population import given_children
from bayesfert.specification import Birth, Specification
from bayesfert.years import TIME_TOLERANCE


@dataclass(frozen=True)
class ModelledBirths:
    """A model's birth processes, taken together, and the real women on whose scale of dates they are counted."""

    model: Specification
    histories: Histories
    processes: tuple[Birth, ...]
    #: The parity from which the model takes over, and the highest order that it covers.
    given: int
    highest: float
    #: Events are dated this long before the birth.
    gestation: float

    @classmethod
    def of(cls, model: Specification, histories: Histories) -> ModelledBirths:
        processes = tuple(sorted(model.of_type(Birth).values(), key=lambda process: process.orders))
        if not processes:
            raise InputError("The model has no birth process, so it says nothing about parities.")
        highest = processes[0].orders[1]
        for process in processes[1:]:
            if process.orders[0] > highest + 1:
                raise InputError(f"The model has no process for births of order {highest + 1}. Add one.")
            highest = max(highest, process.orders[1])
        gestations = {process.gestation for process in processes}
        gestation = gestations.pop() if len(gestations) == 1 else 0.0
        return cls(model, histories, processes, processes[0].orders[0] - 1, highest, gestation)

    @cached_property
    def lives(self) -> Lives:
        return Lives.of(self.histories)

    @property
    def whole_years(self) -> bool:
        return self.histories.whole_years

    @property
    def ages(self) -> tuple[float, float]:
        return min(p.age[0] for p in self.processes), max(p.age[1] for p in self.processes)

    def check_age(self, age: object) -> float:
        return checked_age(age, self.ages, self.whole_years)

    def top(self, top: int | None, parities: np.ndarray) -> int:
        """The last parity to show: by default the highest that one woman in twenty has reached."""
        if top is None:
            common = np.quantile(parities[parities >= self.given], 0.95, method="lower")
            return int(max(self.given + 1, min(self.highest, common)))
        if not isinstance(top, Integral) or not self.given < top <= min(self.highest, 30):
            raise InputError(
                f"top must be a birth order that the model covers, from {self.given + 1} to "
                f"{min(self.highest, 30)}, not {top!r}."
            )
        return int(top)

    def explained(self) -> Histories:
        """The histories without the children whom no simulation could give, since follow-up had stopped."""
        lives = with_lapses(self.model, self.lives)
        deliveries, last = lives.deliveries, np.zeros(len(lives.born), dtype=int)
        for process in self.processes:
            segments = birth_segments(process, lives)[0]
            origin = np.full(len(lives.born), -np.inf)
            np.maximum.at(origin, segments.woman[segments.event], segments.origin[segments.event])
            date = deliveries.date - process.gestation + 0.5 * (lives.whole_years and process.continuous)
            earlier = deliveries.woman[date <= origin[deliveries.woman] + TIME_TOLERANCE]
            last = np.maximum(last, np.bincount(earlier, minlength=len(last)) + np.isfinite(origin))
        kept = (ranks(deliveries.woman) < last[deliveries.woman])[deliveries.of_child]
        # An event at the very start of the time at risk is no part of the fit, but the woman is a mother.
        kept |= lives.child_born - lives.born[lives.mother] - self.gestation <= self.ages[0] + TIME_TOLERANCE
        return replace(self.histories, births=self.histories.births[kept | given_children(self.model, lives)])

    @cached_property
    def observed_to(self) -> np.ndarray:
        """The age up to which each woman's events are known."""
        before = min(process.last_date(self.whole_years) for process in self.processes)
        end = np.minimum(self.lives.end + self.whole_years, before)
        return end - self.gestation - self.lives.born + TIME_TOLERANCE

    def end_for(self, age: float) -> np.ndarray:
        """The ``end_date`` that each woman needs, for all her events up to an age to be simulated."""
        if self.whole_years:
            return self.lives.born + math.ceil(age) - 1
        # A period counts only if it is followed to its end.
        return (
            self.lives.born
            + age
            + self.gestation
            + max(0 if p.continuous else p.step for p in self.processes)
        )

    def child_ages(self, lives: Lives) -> np.ndarray:
        """The mother's age at each child, real or simulated; infinite for an order beyond the model's.

        Where the real dates are whole years, an age is put in the middle of its year. Twins have one age.
        """
        date, born = lives.deliveries.date[lives.deliveries.of_child], lives.born[lives.mother]
        age = np.floor(date) - np.floor(born) + 0.5 if self.whole_years else date - born - self.gestation
        return np.where(ranks(lives.mother) < self.highest, age, np.inf)

    def parities(self, lives: Lives, ages: Sequence[float]) -> np.ndarray:
        """Each woman's children before each age, of shape (ages, women)."""
        age = self.child_ages(lives) + TIME_TOLERANCE
        return np.array([np.bincount(lives.mother[age < limit], minlength=len(lives.born)) for limit in ages])

    def notes(self) -> list[str]:
        notes, histories = [], self.histories
        if self.gestation:
            notes.append(f"Children are counted from conception, {self.gestation:g} years before birth.")
        if histories.whole_years:
            notes.append("The dates are whole years, so an age is a difference of calendar years.")
        if self.given:
            notes.append(
                f"The model starts at parity {self.given}. The results are for the women who are seen to reach "
                "it by the age in question, and their births up to it are the real ones."
            )
        if any(process.max_duration or process.stop_at_multiple for process in self.processes):
            notes.append("Births that follow max_duration or stop_at_multiple are not counted.")
        if "entry_date" in histories.women and self.model.entry != "whole_history":
            notes.append("Whole lives are simulated, also before entry_date, as if entry selected nobody.")
        if len(histories.dropped):
            notes.append(f"{counted(len(histories.dropped), 'woman is', 'women are')} left out as invalid.")
        return notes

    def notes_to(self, age: float) -> Iterator[str]:
        """On lives that are simulated to an age, whether or not the women have reached it."""
        if math.isfinite(self.highest):
            yield f"Children are counted up to order {self.highest}, where the model ends."
        if young := int(np.count_nonzero(self.observed_to < age)):
            yield (
                f"{counted(young, 'woman is', 'women are')} followed beyond the data, to age {age:g}. "
                "Trends go on, and a column of changes that is not modelled keeps its last value."
            )


def checked_age(age: object, ages: tuple[float, float], whole_years: bool) -> float:
    lowest, highest = ages
    if not isinstance(age, Real) or not lowest < float(age) <= highest:
        raise InputError(
            f"The model follows women from age {lowest:g} to {highest:g}, so it cannot give age {age!r}."
        )
    if whole_years and float(age) % 1:
        raise InputError(f"The dates are whole years, so an age must be whole too, not {age!r}.")
    return float(age)


def usable(model: Specification, histories: Histories) -> Histories:
    """The women that a fit would use."""
    histories = complete_cases(model, histories)
    if histories.no_first_births and any(process.orders[0] == 1 for process in model.of_type(Birth).values()):
        raise InputError(f"These histories cannot show first births. {histories.no_first_births}")
    return histories
