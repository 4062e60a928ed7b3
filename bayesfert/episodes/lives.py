"""Group children into deliveries, and look up the user's covariates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import starts_run, tidy
from bayesfert.expressions import life_term, split_lag
from bayesfert.histories.coarse_dates import Precision
from bayesfert.histories.histories import Histories
from bayesfert.life_terms import LogHazard, Missing
from bayesfert.specification import Process
from bayesfert.years import DAYS_PER_YEAR, TIME_TOLERANCE

#: Children born this close together are one delivery.
DELIVERY_SPAN = 7 / DAYS_PER_YEAR + TIME_TOLERANCE
CHILD_DATES = ("birth_date", "end_date", "death_date", "death_age_min", "death_age_max")
#: Each table with its columns that are no covariates.
TABLES = {
    "women": ("birth_date", "end_date", "entry_date"),
    "births": CHILD_DATES,
    "changes": ("date",),
    "calendar": ("year", "age"),
    "spells": ("start", "stop", "event"),
}


@dataclass(frozen=True)
class Deliveries:
    """One entry per delivery, by woman and date."""

    woman: np.ndarray
    date: np.ndarray
    #: One more than the number of children born before it.
    order: np.ndarray
    size: np.ndarray
    #: Years since the delivery before; NaN for a first one.
    interval: np.ndarray
    #: When the last of its children died; infinite while one is alive.
    loss_date: np.ndarray
    #: The position of each child's delivery.
    of_child: np.ndarray


@dataclass(frozen=True)
class Lives:
    """Histories as arrays, with what follows from them. Children are in the order of mothers and dates."""

    whole_years: bool
    born: np.ndarray
    end: np.ndarray
    of_women: dict[str, Any]
    mother: np.ndarray
    child_born: np.ndarray
    child_end: np.ndarray
    death_date: np.ndarray
    death_age_min: np.ndarray
    death_age_max: np.ndarray
    of_children: dict[str, Any]
    #: Where they came from, for messages.
    histories: Histories
    #: The end of each woman's real observation, from which ``years_ago`` counts even if she is followed further.
    observed_to: np.ndarray
    #: Which dates are coarse. None takes them all as they stand, as descriptions of the data do.
    precision: Precision | None = None
    #: The date of the delivery from which each woman's births are no longer followed, if any is set.
    lapse: np.ndarray | None = None
    #: Whether the dates are exact only for a simulation's sake, and the data's own are whole years.
    from_years: bool = False

    @classmethod
    def of(cls, histories: Histories) -> Lives:
        women, births = histories.women, histories.births
        return cls(
            histories.whole_years,
            women["birth_date"].to_numpy(float),
            women["end_date"].to_numpy(float),
            {name: column_values(women[name]) for name in table_columns(histories, "women")},
            histories.mother,
            *(births[name].to_numpy(float) for name in CHILD_DATES),  # type: ignore[call-arg]
            {name: column_values(births[name]) for name in table_columns(histories, "births")},
            histories,
            women["end_date"].to_numpy(float),
            histories.precision,
        )

    def as_in_data(self, years: np.ndarray) -> np.ndarray:
        """A date, or the years from one to the end of observation, as coarse as the coefficients have known it."""
        return np.floor(years) if self.from_years else years

    @cached_property
    def cohort(self) -> np.ndarray:
        return self.as_in_data(self.born)

    def width(self, dates: np.ndarray) -> np.ndarray:
        """The length of time that each of these children's birth dates stands for."""
        if self.precision is None:
            return np.zeros(len(dates))
        return np.where(np.isfinite(dates), 1.0, 0.0) if self.whole_years else self.precision.width(dates)

    @cached_property
    def months_to_death(self) -> np.ndarray:
        """The calendar months from birth to death, where both are dated by month. NaN elsewhere."""
        known = self.precision or Precision()
        dated = known.deaths & known.by_month(self.child_born) & known.by_month(self.death_date)
        return np.where(dated, np.round(12 * (self.death_date - self.child_born)), np.nan)

    @cached_property
    def death_ages(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on each child's age at death: equal if it is known, NaN for the living."""
        dated = ~np.isnan(self.death_date)
        age = self.death_date - self.child_born
        # A whole-year death lies somewhere in its year, and the birth is taken to be at mid-year.
        margin = 0.5 if self.whole_years else 0.0
        lower = np.where(dated, np.maximum(age - margin, 0), self.death_age_min)
        upper = np.where(dated, age + margin, self.death_age_max)
        return tidy(lower), tidy(upper)

    @cached_property
    def child_died(self) -> np.ndarray:
        """The date of each child's death, or of the middle of its interval; infinite for the living."""
        midpoint = self.child_born + sum(self.death_ages) / 2
        died = np.where(np.isnan(self.death_date), midpoint, self.death_date)
        return np.where(np.isnan(died), np.inf, died)

    def died_before(self, died: np.ndarray, date: np.ndarray) -> np.ndarray:
        return (np.floor(died + TIME_TOLERANCE) if self.whole_years else died) < date - TIME_TOLERANCE

    def from_end(self, woman: np.ndarray, date: np.ndarray, continuous: bool) -> np.ndarray:
        """Minus ``years_ago``. With whole years, it is zero in the last period and at the end of the last year."""
        return tidy(date - self.observed_to[woman] - (self.whole_years and continuous))

    @cached_property
    def deliveries(self) -> Deliveries:
        first_child = starts_run(self.mother)
        begins = first_child | (np.diff(self.child_born, prepend=-np.inf) > DELIVERY_SPAN)
        child = np.flatnonzero(begins)
        date = self.child_born[child]
        eldest = np.maximum.accumulate(np.where(first_child, np.arange(len(begins)), 0))
        return Deliveries(
            woman=self.mother[child],
            date=date,
            order=child - eldest[child] + 1,
            size=np.diff(child, append=len(begins)),
            interval=np.where(first_child[child], np.nan, tidy(np.diff(date, prepend=0))),
            loss_date=np.maximum.reduceat(self.child_died, child),
            of_child=np.cumsum(begins) - 1,
        )

    def varying_names(self, process: Process) -> list[str]:
        """The process's variables that come from the timeline, from ``changes`` or from ``calendar``."""
        varying = {*table_columns(self.histories, "changes"), *table_columns(self.histories, "calendar")}
        plain = process.inputs - {*process.clocks, *process.built_in}
        terms = {
            name for name in process.inputs if not isinstance(life_term(name), Missing | LogHazard | None)
        }
        return sorted(terms | {name for name in plain if split_lag(name)[0] in varying})

    def fixed_names(self, process: Process) -> list[str]:
        """Its other variables, but for the clocks and ``missing(...)``."""
        others = process.inputs - {*process.clocks, *self.varying_names(process)}
        return sorted(name for name in others if not life_term(name))

    def covariate(self, name: str, woman: np.ndarray, child: np.ndarray | None = None) -> Any:
        """A column of the user's for these women or, if it is in ``births``, for these children."""
        if child is not None and name in self.of_children:
            return self.of_children[name][child]
        return self.of_women[name][woman]


def table_columns(histories: Histories, table: str) -> list[str]:
    """The covariates in one of the tables."""
    frame = getattr(histories, table)
    return [] if frame is None else [name for name in frame if name not in ("woman_id", *TABLES[table])]


def column_values(column: pd.Series) -> Any:
    """A ``pd.Categorical``, or an array of booleans or floats."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if pd.api.types.is_bool_dtype(column) and not column.hasnans:
        return column.to_numpy(bool)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    return pd.Categorical(column)
