"""Cohort rates, progression functions and interval distributions from birth histories."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfert.cohort.progression import (
    AGE_GROUPS,
    INTERVALS,
    PARITIES,
    RELATIVE_AGES,
    group_of,
    make_progression,
    published_progression,
)
from bayesfert.cohort.rates import AGES, COMPLETE_AT, END_OF_YEAR, ORDERS, make_rates
from bayesfert.errors import BayesfertWarning, InputError, counted, some
from bayesfert.histories import Histories
from bayesfert.histories.histories import all_women_factors, as_histories
from bayesfert.years import DAYS_PER_YEAR, TIME_TOLERANCE

#: A group with fewer births than this takes the values of a wider one.
_FEWEST_BIRTHS = 30
#: Rates of cohorts with fewer women than this get a warning.
_FEWEST_WOMEN = 200
#: A birth must be followed for this many years to count towards the intervals, unless its mother reaches 45.
_FOLLOWED = 15


@dataclass(frozen=True)
class _Women:
    """Histories in calendar years. ``last`` is the last year that is observed in full."""

    cohort: np.ndarray
    last: np.ndarray
    weight: np.ndarray
    #: Her position in the histories. Women of weight 0 are left out.
    row: np.ndarray
    #: A row for each child, by mother and date: her ``cohort``, ``last`` and ``weight``, its ``year`` and
    #: ``order``, her ``age`` at the end of that year and ``exact_age``, and the years to her ``next`` child.
    births: pd.DataFrame


def rates_from_histories(histories: Histories, *, weights: bool = False) -> xr.DataArray:
    """Births per woman by cohort, birth order and age at the end of the calendar year.

    A woman counts in each year that she was observed in full. Twins have consecutive orders, as in the
    Human Fertility Database.

    Parameters
    ----------
    histories : Histories
        Real or simulated, with the childless women and every birth of each woman. An ever-married DHS sample
        serves too, through its all-women factors.
    weights : bool
        Whether to use the women's ``weight``.

    Returns
    -------
    xarray.DataArray
        As from :func:`read_rates`. A cohort ends at the last age at which half of its women are observed.
    """
    histories = as_histories(histories)
    women, source = _in_years(histories, weights), histories.sources["women"]
    if (factors := all_women_factors(histories)) is None:
        raise InputError(f"{source} holds only mothers. Rates per woman need the childless women too.")
    if (factors != 1).any():
        _warn(
            f"{source} holds ever-married women, so the rates use the all-women factors. Those are right for "
            "the whole sample, not for a subset, and assume that the never married have no children."
        )
    cohorts, position = np.unique(women.cohort, return_inverse=True)
    exits = np.zeros((len(cohorts), len(AGES) + 1))
    leaving = (women.last - women.cohort - AGES[0] + 1).clip(0, len(AGES))
    np.add.at(exits, (position, leaving), women.weight * factors[women.row])
    staying = np.cumsum(exits[:, ::-1], axis=1)[:, ::-1]
    # The few who are interviewed last would otherwise give a rate of their own.
    exposed = np.where(2 * staying[:, 1:] >= staying[:, :1], staying[:, 1:], np.nan)

    own = women.births[women.births["year"] <= women.births["last"]]
    counts = np.zeros((len(cohorts), len(ORDERS), len(AGES)))
    order, age = own["order"].clip(upper=len(ORDERS)) - 1, own["age"].clip(AGES[0], AGES[-1]) - AGES[0]
    np.add.at(counts, (np.searchsorted(cohorts, own["cohort"]), order, age), own["weight"])
    kept = np.isfinite(exposed[:, 0])
    if not kept.any():
        raise InputError(f"{source}: No cohort is observed to age {AGES[0]}, so there are no rates.")
    if not kept.all():
        _warn(
            f"{source}: The cohorts {some(cohorts[~kept])} are left out, as they are not observed to age 12."
        )
    if (usual := np.median(np.bincount(position)[kept])) < _FEWEST_WOMEN:
        _warn(f"{source}: A cohort typically has {usual:.0f} women, so its rates are largely chance.")
    return make_rates((counts / exposed[:, None])[kept], cohorts[kept], ORDERS, END_OF_YEAR, source)


def estimate_progression(
    histories: Histories,
    *,
    age_cuts: Sequence[int] = (20, 25, 30, 35, 40),
    year_cuts: Sequence[int] = (),
    cohort_cuts: Sequence[int] = (),
    weights: bool = False,
) -> xr.Dataset:
    """Estimate what the paper gives in its Tables 1 and 2.

    The progression functions come from the women who are observed to age 45. The intervals also come from
    younger women's births that were followed for 15 years, since later ones would show only short intervals.

    Parameters
    ----------
    histories : Histories
        Real or simulated, with every birth of each woman.
    age_cuts, year_cuts : sequence of int
        Where the distribution of intervals changes, by the mother's age at the end of the year of the birth
        that opens the interval, and by that year. A value on a cut goes to the upper group.
    cohort_cuts : sequence of int
        Where the progression functions change, by the mother's year of birth.
    weights : bool
        Whether to use the women's ``weight``.

    Returns
    -------
    xarray.Dataset
        As from :func:`published_progression`, with the ``births`` behind each distribution of intervals. A
        group with fewer than 30 takes the values of all years or cohorts, or else the paper's, with a warning.
    """
    histories = as_histories(histories)
    ages, years = _limits(age_cuts, "age_cuts"), _limits(year_cuts, "year_cuts")
    cohorts, births = _limits(cohort_cuts, "cohort_cuts"), _in_years(histories, weights).births
    finished = births["last"] - births["cohort"] >= COMPLETE_AT
    if (finished & births["next"].notna()).sum() < _FEWEST_BIRTHS:
        raise InputError(
            f"{histories.sources['women']}: The women who are observed to age {COMPLETE_AT} have fewer than "
            f"{_FEWEST_BIRTHS} intervals between births. Add older women, or use the paper's tables."
        )
    closed = births[(finished | (births["last"] - births["year"] >= _FOLLOWED)) & births["next"].notna()]
    paper, thin = published_progression(), []
    functions = np.empty((len(PARITIES), len(cohorts), len(RELATIVE_AGES)))
    intervals = np.empty((len(PARITIES), len(years), len(ages), len(INTERVALS)))
    counts = np.empty(intervals.shape[:-1], int)
    for row, parity in enumerate(PARITIES):
        own = births[finished & (births["order"] == parity)]
        for group, start in enumerate(cohorts):
            part = own[group_of(own["cohort"].to_numpy(), cohorts) == group]
            enough = [each for each in (part, own) if each["next"].count() >= _FEWEST_BIRTHS]
            functions[row, group] = _function(enough[0]) if enough else paper["function"][row, 0]
            if len(enough) < 2:
                thin.append(f"the function of parity {parity}" + f" from cohort {start}" * (start > 0))
        own = closed[closed["order"] == parity]
        for period, group in np.ndindex(counts.shape[1:]):
            of_age = own[group_of(own["age"].to_numpy(), ages) == group]
            part = of_age[group_of(of_age["year"].to_numpy(), years) == period]
            enough = [each for each in (part, of_age) if len(each) >= _FEWEST_BIRTHS]
            usual = paper["intervals"][row, 0, group_of(ages[group], AGE_GROUPS)]
            intervals[row, period, group] = _intervals(enough[0]) if enough else usual
            counts[row, period, group] = len(part)
            if len(enough) < 2:
                place = f"from age {ages[group]}" if group else "at the youngest ages"
                thin.append(f"intervals of parity {parity} {place}" + f" from {years[period]}" * (period > 0))
    if thin:
        _warn(
            f"Fewer than {_FEWEST_BIRTHS} births lie behind {counted(len(thin), 'group')} ({some(thin, 3)}). "
            "Each takes the values of all years or cohorts, or else the paper's."
        )
    found = make_progression(functions, intervals, cohorts, years, ages)
    return found.assign(births=(found["intervals"].dims[:-1], counts))


def _function(births: pd.DataFrame) -> np.ndarray:
    """The share who go on, by relative age within their cohort, over the share of all. Its integral is 1."""
    by_age = births.groupby(["cohort", "exact_age"])["weight"].sum()
    cohort = by_age.groupby("cohort")
    upper = cohort.cumsum() / cohort.transform("sum")
    lower = upper - by_age / cohort.transform("sum")
    going_on = (
        births["weight"].where(births["next"].notna(), 0).groupby([births["cohort"], births["exact_age"]])
    )
    # Women of one age share a stretch of relative ages, and are spread evenly over it.
    edges = np.concatenate([[0], (RELATIVE_AGES[1:] + RELATIVE_AGES[:-1]) / 2, [1]])
    below = ((edges[:, None] - lower.to_numpy()) / (upper - lower).to_numpy()).clip(
        0, 1
    ) @ going_on.sum().to_numpy()
    return np.diff(below) / np.diff(edges) / below[-1]


def _intervals(births: pd.DataFrame) -> np.ndarray:
    lengths = births["next"].clip(upper=INTERVALS[-1]).to_numpy(int)
    return np.bincount(lengths, births["weight"], len(INTERVALS)) / births["weight"].sum()


def _limits(cuts: Sequence[int], name: str) -> list[int]:
    limits: list[Any] = [0, *cuts] if np.iterable(cuts) else [0, None]
    if not all(isinstance(own, Integral) for own in limits) or (np.diff(limits) <= 0).any():
        raise InputError(f"{name} must be a list of whole numbers that rise, not {cuts!r}.")
    return [int(own) for own in limits]


def _in_years(histories: Histories, weights: bool) -> _Women:
    if histories.lacking:
        raise InputError("Give histories with tables of women and births, and their dates.")
    table, source, mother = histories.women, histories.sources["women"], histories.mother
    weight = np.ones(len(table))
    if weights:
        weight = table["weight"].to_numpy(float) if "weight" in table else weight * np.nan
        if np.isnan(weight).any() or not weight.any():
            raise InputError(f"{source}: weights=True needs a column weight, filled in and not all 0.")
    born, dates = table["birth_date"].to_numpy(float), histories.births["birth_date"].to_numpy(float)
    # An end_date includes its day, so 31 December completes the year.
    end = table["end_date"].to_numpy(float) + (0 if histories.whole_years else 1 / DAYS_PER_YEAR - 1)
    cohort, year, last = (np.floor(own + TIME_TOLERANCE).astype(int) for own in (born, dates, end))
    of_mother = {"cohort": cohort[mother], "last": last[mother], "weight": weight[mother]}
    births = pd.DataFrame(of_mother | {"year": year, "age": year - cohort[mother]})
    # Months are fine enough for a rank, and keep the work small in a register.
    births["exact_age"] = ((dates - born[mother]) * 12).round()
    births["order"] = births.groupby(mother).cumcount() + 1
    births["next"] = births.groupby(mother)["year"].shift(-1) - year
    row = np.flatnonzero(weight > 0)
    return _Women(cohort[row], last[row], weight[row], row, births[births["weight"] > 0])


def _warn(message: str) -> None:
    warnings.warn(message, BayesfertWarning, stacklevel=3)
