"""Who is at risk of a birth, and when."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesfert.episodes.arrays import expand, offsets_of, tidy
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.segments import Segments, Tally, first_reasons, periods_up
from bayesfert.episodes.types import ProcessType
from bayesfert.episodes.waits import Waits, after_month, spread_of, waiting_segments
from bayesfert.errors import InputError
from bayesfert.specification import Birth
from bayesfert.years import TIME_TOLERANCE


def birth_segments(process: Birth, lives: Lives) -> tuple[Segments, Tally]:
    """One spell for each wait for a delivery, cut where the last child dies.

    A spell's origin is the delivery before it or, for a first birth, an age.
    """
    check_gestation(process, lives.whole_years)
    deliveries = lives.deliveries
    count = np.bincount(deliveries.woman, minlength=len(lives.born))
    woman, parity = expand(count + 1)
    first = offsets_of(count)[woman]
    # Position -1 stands for no delivery.
    last = np.where(parity > 0, first + parity - 1, -1)
    following = np.where(parity < count[woman], first + parity, -1)
    order = _at(deliveries.order + deliveries.size, last, 1)
    excluded = _exclusions(process, lives, woman, first, last, order)
    left_out = first_reasons(excluded, following >= 0)
    covered = ~np.logical_or.reduce(list(excluded.values()))
    woman, first, last, following, order = (a[covered] for a in (woman, first, last, following, order))

    born, date = lives.born[woman], deliveries.date - process.gestation
    origin = np.where(last >= 0, _at(date, last), born + process.first_origin)
    wait, width = tidy(_at(date, following, np.inf) - origin), lives.width(deliveries.date)
    spread = spread_of(lives, width, deliveries.interval, wait, following) if process.continuous else None
    waits = Waits(
        *("deliveries", woman, np.arange(len(woman)), origin, last >= 0),
        *(wait, following >= 0, _at(width, following, 0), spread),
    )
    segments, at_risk, tally = waiting_segments(process, lives, waits)

    built_in: dict[str, Callable[[], np.ndarray]] = {
        "order": lambda: order.astype(float),
        "cohort": lambda: lives.cohort[woman],
        "age_at_last_birth": lambda: tidy(_at(deliveries.date, last) - born),
        "age_at_first_birth": lambda: tidy(_at(deliveries.date, np.where(last >= 0, first, -1)) - born),
        "interval": lambda: _at(deliveries.interval, last),
        "previous_interval": lambda: _at(deliveries.interval, np.where(last > first, last - 1, -1)),
        "first_interval": lambda: _at(deliveries.interval, np.where(last > first, first + 1, -1)),
        "relative_parity": lambda: _at(relative_parity(lives), last),
    }
    needed = [name for name in lives.fixed_names(process) if name != "last_child_dead"]
    variables = {
        name: built_in[name]() if name in built_in else lives.covariate(name, woman) for name in needed
    }
    segments = replace(segments, variables=variables, parity=(order - 1).astype(np.int16))
    segments = segments.take(np.flatnonzero(at_risk))
    if "last_child_dead" in process.inputs:
        loss = _at(deliveries.loss_date, last, np.inf) + process.death_lag - origin
        if not process.continuous:
            # A death counts from the next period, so that it cannot follow the birth that it explains.
            loss = (
                np.floor(loss + TIME_TOLERANCE) + 1 if lives.whole_years else periods_up(loss, process.step)
            )
        segments, dead = segments.cut(loss[segments.spell])
        segments = segments.with_variables(last_child_dead=dead)
    return segments, replace(tally, left_out=left_out | tally.left_out)


def check_gestation(process: Birth, whole_years: bool) -> None:
    if whole_years and process.gestation:
        raise InputError("The dates are whole years, so conceptions cannot be dated. Remove 'gestation'.")


def _exclusions(
    process: Birth, lives: Lives, woman: np.ndarray, first: np.ndarray, last: np.ndarray, order: np.ndarray
) -> dict[str, np.ndarray]:
    """The spells that are no part of the process, by what becomes of the deliveries that end them."""
    deliveries = lives.deliveries
    excluded = {"deliveries of other orders": (order < process.orders[0]) | (order > process.orders[1])}
    if process.stop_at_multiple:
        excluded["deliveries after a multiple one"] = (last >= 0) & (order > last - first + 2)
    if lives.lapse is not None:
        excluded["deliveries after too long an interval"] = _at(deliveries.date, last) >= lives.lapse[woman]
    return excluded


def _at(values: np.ndarray, positions: np.ndarray, default: float = np.nan) -> np.ndarray:
    return np.append(values, default)[positions]


def relative_parity(lives: Lives) -> np.ndarray:
    """For each delivery: the parity that it brings, less the cohort's mean cumulated fertility at that age.

    This is Kravdal's (2002) proxy for selection.
    A cohort is a calendar year of birth. Its fertility cumulates each birth over the women who are still
    observed at that age, so that censoring does not lower it.
    """
    if lives.histories.no_first_births or np.bincount(lives.mother, minlength=len(lives.born)).all():
        raise InputError(
            "relative_parity compares a woman with her whole cohort, so it needs the childless too."
        )
    deliveries, cohort = lives.deliveries, np.floor(lives.born + TIME_TOLERANCE)
    age, last_age = tidy(deliveries.date - lives.born[deliveries.woman]), tidy(lives.end - lives.born)
    mean, of_delivery = np.empty(len(age)), cohort[deliveries.woman]
    for year in np.unique(of_delivery):
        own = np.flatnonzero(of_delivery == year)
        own = own[np.argsort(age[own])]
        exits = np.sort(last_age[cohort == year])
        observed = len(exits) - np.searchsorted(exits, age[own] - TIME_TOLERANCE)
        cumulated = np.cumsum(deliveries.size[own] / observed)
        mean[own] = cumulated[np.searchsorted(age[own], age[own] + TIME_TOLERANCE) - 1]
    return deliveries.order + deliveries.size - 1 - mean


def _check_first_births(process: Birth, lives: Lives) -> list[str]:
    if process.orders[0] > 1:
        return []
    reason, deliveries = lives.histories.no_first_births, lives.deliveries
    first = deliveries.order == 1
    if reason is None and np.count_nonzero(first) == len(lives.born) >= 100:
        reason = f"every woman in {lives.histories.sources['women']} has a child, so the childless seem to be missing"
        # That can happen by chance, but not if many were last seen at ages when others were yet to begin.
        if (
            np.count_nonzero(lives.end - lives.born < np.quantile(deliveries.date[first] - lives.born, 0.9))
            < 100
        ):
            return [f"Note that {reason}. If they are, the rates of first birth are too high."]
    if reason:
        raise InputError(
            f"First births cannot be modelled on these data: {reason}. Use data on all women, or model "
            'later births only (order = "2+").'
        )
    return []


TYPE = ProcessType(birth_segments, _check_first_births, entry=after_month)
