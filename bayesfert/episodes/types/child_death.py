"""How long each child is at risk of dying."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesfert.episodes.arrays import tidy
from bayesfert.episodes.child_segments import child_segments, potential_end
from bayesfert.episodes.coding import typed_label
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.segments import Segments, Tally, first_reasons, periods_down, spells_by
from bayesfert.episodes.splitting import clock_cuts, degree_in_time
from bayesfert.episodes.spread import Spread
from bayesfert.episodes.types import ProcessType
from bayesfert.errors import counted
from bayesfert.histories.coarse_dates import MONTH
from bayesfert.life_terms import FUTURE
from bayesfert.specification import ChildDeath
from bayesfert.years import DAYS_PER_YEAR, PREGNANCY, TIME_TOLERANCE

#: The share of deaths whose period, or side of ``until``, may be settled by the midpoint of their interval.
_MOST_UNSETTLED = 0.05


def death_segments(process: ChildDeath, lives: Lives) -> tuple[Segments, Tally]:
    """One spell for each child. Its origin is the birth, also where a band begins later."""
    lower, upper = lives.death_ages
    # A term such as log(child_age) has no value at birth, so a death on that day lies somewhere within it.
    by_month, spread = ~np.isnan(lives.months_to_death), None
    at_birth = (upper == 0) & ~by_month & (degree_in_time(process) > 1 or process.distribution.log_time)
    upper = np.where(at_birth, 1 / DAYS_PER_YEAR, upper)
    dead, midpoint = ~np.isnan(lower), (lower + upper) / 2
    (lowest, until), child = process.ages, np.arange(len(dead))
    window, before = np.full(len(dead), np.inf), process.last_date(lives.whole_years) - lives.whole_years
    faults: list[str] = []
    # A pregnancy is known only if it ended in a birth before the mother's end_date.
    known_to = np.full(len(dead), np.inf)
    if process.moments & set(FUTURE):
        known_to = lives.end[lives.mother] - PREGNANCY * ("next_conception" in process.moments)
    before = np.minimum(before, known_to)
    if process.continuous:
        mid_year = 0.5 * lives.whole_years
        seen = tidy(np.minimum(lives.child_end, before) - lives.child_born + mid_year)
        seen = np.where(at_birth & (lives.child_born <= known_to), np.maximum(seen, upper), seen)
        limit, exact = np.minimum(seen, until), upper - lower <= TIME_TOLERANCE
        # A death is known to precede the child's end_date, but not a limit that the model sets.
        latest = np.minimum(upper, lives.child_end - lives.child_born + mid_year)

        def died_by(age: float) -> tuple[np.ndarray, np.ndarray]:
            """Whether each child was seen to die by this age, and whether the midpoint had to settle that."""
            limit = np.minimum(seen, age)
            unsettled = (lower < limit - TIME_TOLERANCE) & (latest > limit + TIME_TOLERANCE)
            died = np.where(exact, lower <= limit + TIME_TOLERANCE, lower < limit - TIME_TOLERANCE)
            return died & (~unsettled | (lower + latest < 2 * limit)), unsettled

        event, unsettled = died_by(until)
        early, straddling = died_by(lowest) if lowest else (np.zeros_like(event),) * 2
        remedy = f"Set '{'age' if process.age else 'until'}' to an end of those intervals"
        remedy += ', or use family = "cloglog"' * lives.whole_years
        for age, own in ((until, unsettled), (lowest, straddling)):
            faults += _unsettled(
                lives, own & (seen >= age), event, f"whether the child reached age {typed_label(age)}", remedy
            )
        unsettled |= straddling
        stop = np.where(event, np.minimum(upper, limit), limit)
        window = np.where(event & ~exact, lower, window)
        if by_month.any():
            # The calendar says whether a death was seen, but not on which side of an age it lay.
            spread = Spread.of_deaths(lives.months_to_death)
            keys = (lives.born[lives.mother], lives.child_born)
            spread = (spread.settled(lowest, keys, after=True) if lowest else spread).settled(until, keys)
            by_month &= lower <= seen + TIME_TOLERANCE
            for times in (spread.recorded, spread.earliest, spread.latest):
                times[~by_month] = np.inf
            # Of the month nine before the end_date, only the first half is at risk.
            last = np.where(known_to < lives.child_end - TIME_TOLERANCE, np.minimum(seen, until), until)
            last = last if "next_conception" in process.moments else np.full(len(last), until)
            event = np.where(by_month, spread.earliest < last - TIME_TOLERANCE, event)
            early = np.where(by_month, spread.latest <= lowest + TIME_TOLERANCE, early)
            stop = np.where(by_month, np.minimum(spread.latest, last), stop)
        event &= ~early
        assumed = {
            "deaths dated by month, each spread over the ages that its months allow": event & by_month,
            f"deaths that may lie after age {typed_label(until)}, and count by the chance that they do not": (
                by_month & (np.abs(lower - until) < MONTH - TIME_TOLERANCE)
            ),
        }
    else:
        step = process.step
        seen = periods_down(np.minimum(potential_end(lives), before) - lives.child_born, step)
        limit = np.minimum(seen, tidy(np.round(until / step) * step))
        dated = ~np.isnan(lives.death_date) & lives.whole_years
        period = np.where(
            dated, np.maximum(lives.death_date - lives.child_born - 1, 0), periods_down(midpoint, step)
        )
        event = period < limit - TIME_TOLERANCE
        crosses = upper > periods_down(lower, step) + step + TIME_TOLERANCE
        unsettled = ~dated & crosses & (lower < limit - TIME_TOLERANCE)
        remedy = 'Use a longer step, or family = "hazard", which takes the intervals as they are'
        faults += _unsettled(lives, unsettled, event, "in which period the child died", remedy)
        own_limit = np.minimum(limit, periods_down(np.where(dead, lower, np.inf) + step, step))
        stop = np.where(event, tidy(period + step), np.where(dated | unsettled, limit, own_limit))
        early = event & (period < lowest - TIME_TOLERANCE)
        event &= ~early
        assumed = {"deaths dated by month, whose periods count months by the calendar": event & by_month}
    event &= (stop > lowest + TIME_TOLERANCE) | (lowest == 0)
    at_risk = event | ~early & (stop > lowest + TIME_TOLERANCE)
    reached = limit >= until - TIME_TOLERANCE
    ending = "at the end of follow-up" if process.before else "at end_date"
    if "next_conception" in process.moments:
        ending = (
            "nine months before end_date, after which a pregnancy is unknown"
            + ", or by 'before'" * bool(process.before)
        )
    followed = (
        f"past age {typed_label(lowest)}"
        if lowest
        else "for any time"
        if process.continuous
        else "for a whole period"
    )
    tally = Tally(
        "deaths",
        "child",
        censored=spells_by(
            {f"at age {typed_label(until)}": reached, ending: ~reached}, at_risk & ~event, child
        ),
        left_out={
            f"children who died before age {typed_label(lowest)}": int(np.count_nonzero(early)),
            f"children not followed {followed}": int(np.count_nonzero(~at_risk & ~early)),
        }
        | first_reasons(
            {
                f"deaths after age {typed_label(until)}": reached,
                "deaths after the end of follow-up": ~reached,
            },
            dead & ~event & ~early,
        ),
        assumed={
            "deaths placed by the midpoint of their interval": child[unsettled],
            "deaths at age zero, taken to lie within the first day": child[at_birth & ~early],
        }
        | {text: child[chosen] for text, chosen in assumed.items()},
        coarse=any(chosen.any() for chosen in assumed.values()),
        faults=tuple(faults),
        warnings=tuple(_month_warnings(process, lives.months_to_death[by_month], int(event.sum()))),
    )
    segments = replace(
        child_segments(process, lives, stop, event),
        spread=spread,
        start=tidy(np.full(len(stop), lowest)),
    )
    segments = segments.take(np.flatnonzero(at_risk))
    return segments.with_window(window[segments.spell]) if np.isfinite(window).any() else segments, tally


def _month_warnings(process: ChildDeath, months: np.ndarray, events: int) -> Iterator[str]:
    """Where deaths by month, with these differences of months, are too coarse for the model."""
    until = process.ages[1]
    straddling = int(np.sum(np.abs(months - until / MONTH) < 1 - TIME_TOLERANCE))
    if straddling > _MOST_UNSETTLED * events and (until < 2.5 * MONTH or not process.continuous):
        counted_so = (
            "They are shared out by a curve that is fitted to all the deaths, whose error is not in the intervals."
            if process.continuous
            else 'They go by the difference of the months, so the risk is too low. family = "hazard" allows for that.'
        )
        yield (
            f"Births and deaths are dated by month, so for {counted(straddling, 'death')} the data do not say "
            f"whether the child reached age {typed_label(until)}. {counted_so} Give days or ages at death "
            "if you have them."
        )
    cuts = clock_cuts(process).get("child_age", ()) if process.continuous else ()
    if len(months) > _MOST_UNSETTLED * events and min(cuts, default=np.inf) < 0.9 * MONTH:
        yield (
            "Births and deaths are dated by month, so the cuts of child_age within the first month rest on an "
            "assumed curve, and not on the data. Remove them."
        )


def _unsettled(
    lives: Lives, unsettled: np.ndarray, event: np.ndarray, question: str, remedy: str
) -> Iterator[str]:
    if unsettled.sum() > _MOST_UNSETTLED * event.sum():
        children = np.flatnonzero(unsettled)
        lower, upper = (ages[children[0]] for ages in lives.death_ages)
        yield (
            f"{lives.histories.sources['births']}: for {counted(len(children), 'death')} the data do not say "
            f"{question} ({lives.histories.where('births', children)}; the first died between {lower:g} and "
            f"{upper:g}). {remedy}."
        )


def _doubts(process: ChildDeath, segments: Segments) -> Iterator[str]:
    oldest, until = segments.stop.max(initial=0), process.ages[1]
    if 12 <= until < np.inf and oldest < 0.8 * until:
        yield (
            f"{'The age' if process.age else 'until ='} {until:g} is in years, but no child is followed past "
            f"age {oldest:.0f}. If you meant months, divide it, and any cuts of child_age, by 12."
        )


TYPE = ProcessType(death_segments, doubts=_doubts, shows_windows=True)
