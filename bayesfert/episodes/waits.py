"""The time at risk in a woman's waits for a dated event: a delivery, or a change of state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesfert.episodes.arrays import tidy
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.segments import Segments, Tally, first_reasons, periods_down, periods_up, spells_by
from bayesfert.episodes.spread import Spread
from bayesfert.histories.coarse_dates import MONTH, Precision
from bayesfert.specification import Birth, Transition
from bayesfert.years import TIME_TOLERANCE


@dataclass(frozen=True)
class Waits:
    """One entry for each spell."""

    #: The plural of the event.
    events: str
    woman: np.ndarray
    spell: np.ndarray
    origin: np.ndarray
    #: Whether an earlier event began it, and not an age.
    renewed: np.ndarray
    #: The years until it ended; infinite if it is open.
    wait: np.ndarray
    #: Whether it ended in the process's event.
    counts: np.ndarray
    #: The length of time that the date of its end stands for.
    width: np.ndarray
    spread: Spread | None


def spread_of(
    lives: Lives, width: np.ndarray, interval: np.ndarray, wait: np.ndarray, following: np.ndarray
) -> Spread | None:
    """When the event that ends each spell may have come, if any is dated coarsely.

    ``width`` and ``interval``, the time since the event before, are those of all events. ``following`` is the
    position among them of each spell's, or -1.
    """
    if (following < 0).all() or not width.any():
        return None
    unit = 1.0 if lives.whole_years else MONTH
    alike = (width == unit) & (np.roll(width, 1) == unit) & ~np.isnan(interval)
    units = np.where(alike, np.round(interval / unit), 0).astype(np.int64)
    own_width, own_units = (np.append(own, 0)[following] for own in (np.fmin(width, 2 * interval), units))
    return Spread.of_births(wait, own_width, own_units, np.bincount(units[alike]))


def waiting_segments(
    process: Birth | Transition, lives: Lives, waits: Waits
) -> tuple[Segments, np.ndarray, Tally]:
    """A segment for each spell, with its clocks, and whether it has any time at risk."""
    woman, origin, wait, spread, events = waits.woman, waits.origin, waits.wait, waits.spread, waits.events
    age, mid_year = tidy(origin - lives.born[woman]), 0.5 * (lives.whole_years and process.continuous)
    lowest, highest = process.age
    entries = {f"before age {lowest:g}": np.maximum(lowest - age, 0)}
    # The limits of the data apply to births, and so fall earlier for conceptions.
    ends = {"at end_date": lives.end[woman] + lives.whole_years}
    if process.before:
        ends[f"at the date {process.before:g}"] = np.full(len(woman), process.last_date(lives.whole_years))
    ends = {
        reason: end - getattr(process, "gestation", 0) - origin - mid_year for reason, end in ends.items()
    }
    if spread:
        # An event in the month of the interview counts in full.
        ends["at end_date"] = np.where(np.isfinite(spread.latest), np.inf, ends["at end_date"])
    exits = {f"at age {highest:g}": highest - age}
    if longest := getattr(process, "max_duration", None):
        exits[f"after waiting {longest:g} years"] = np.full(len(woman), longest)
    exits |= ends
    start = np.maximum.reduce(list(entries.values()))
    if process.continuous:
        start, limit = tidy(start), tidy(np.minimum.reduce(list(exits.values())))
        event_stop = np.where(np.isfinite(spread.latest), spread.latest, wait) if spread else wait
    else:
        # A period is at risk by the clocks at its start, and counts only if it is observed to its end.
        step = process.step
        exits = {r: (periods_down if r in ends else periods_up)(time, step) for r, time in exits.items()}
        start = periods_up(np.maximum(start, waits.renewed & lives.whole_years), step)
        limit, event_stop = np.minimum.reduce(list(exits.values())), tidy(periods_down(wait, step) + step)
    stop = np.minimum(event_stop, limit)
    at_risk = stop > start + TIME_TOLERANCE
    event = at_risk & waits.counts & (event_stop <= limit + TIME_TOLERANCE)
    assumed = {}
    if spread:
        event |= at_risk & (spread.earliest < limit - TIME_TOLERANCE)
        partly = (spread.earliest < start - TIME_TOLERANCE) | (event_stop > limit + TIME_TOLERANCE)
        coarse, yearly = event & np.isfinite(spread.latest), spread.latest > spread.earliest + 2 * MONTH
        assumed = {
            f"{events} dated by month, each spread over its month": coarse & ~yearly,
            f"{events} dated by year, each spread over its year": coarse & yearly,
            "of them may lie outside the time at risk, and count in part": coarse & partly,
        }
    elif not process.continuous and not lives.whole_years:
        assumed = {
            f"{events} dated by month, whose periods count months by the calendar": event & (waits.width > 0)
        }

    early = {f"{events} {reason}": event_stop <= time + TIME_TOLERANCE for reason, time in entries.items()}
    late = {f"{events} that follow censoring {reason}": event_stop > time for reason, time in exits.items()}
    rest = {f"{events} in a period that is only partly at risk": ~event}
    reasons = {"by another change": event_stop <= limit + TIME_TOLERANCE}
    reasons |= {reason: time <= limit + TIME_TOLERANCE for reason, time in exits.items()}
    tally = Tally(
        events,
        "woman",
        censored=spells_by(reasons, at_risk & ~event, waits.spell),
        left_out=first_reasons(early | late | rest, waits.counts & ~event),
        assumed={text: waits.spell[chosen] for text, chosen in assumed.items()},
        coarse=any(chosen.any() for chosen in assumed.values()),
    )
    origin = origin + mid_year
    clocks = {"age": age, "duration": np.zeros(len(woman)), "year": origin}
    clocks["years_ago"] = lives.from_end(woman, origin, process.continuous)
    segments = Segments(
        *(woman, waits.spell, origin, start, stop, event, np.zeros_like(event)),
        clocks={name: own for name, own in clocks.items() if name in process.inputs & {*process.clocks}},
        spread=spread,
    )
    return segments, at_risk, tally


def after_month(dates: np.ndarray, precision: Precision) -> np.ndarray:
    """Events in the month of entry do not count, so neither may the rest of that month."""
    return dates + MONTH / 2 * precision.by_month(dates)
