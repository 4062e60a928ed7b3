"""The ends of follow-up that a whole model implies: entry into observation, and lapses after long intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfert.episodes.arrays import offsets_of, starts_run
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.segments import Segments, periods_up
from bayesfert.episodes.splitting import period_length
from bayesfert.histories.histories import Histories
from bayesfert.specification import Birth, Process, Specification
from bayesfert.years import TIME_TOLERANCE


def with_lapses(model: Specification, lives: Lives) -> Lives:
    """Mark from which delivery each woman is no longer followed, because she waited past a ``max_duration``.

    To take her up again at that delivery would select on a birth that no process explains, and so on her
    effect. Her later spells are therefore left out of every birth process.
    """
    limited = [p for p in model.of_type(Birth).values() if p.max_duration]
    if not limited:
        return lives
    deliveries, lapse = lives.deliveries, np.full(len(lives.born), np.inf)
    age = deliveries.date - lives.born[deliveries.woman]
    for process in limited:
        wait = np.where(
            np.isnan(deliveries.interval), age - process.gestation - process.first_origin, deliveries.interval
        )
        covered = (deliveries.order >= process.orders[0]) & (deliveries.order <= process.orders[1])
        limit = np.array(process.max_duration)
        if process.continuous:
            late = wait > limit + TIME_TOLERANCE
        else:
            late = wait >= periods_up(limit, process.step) - TIME_TOLERANCE
        np.minimum.at(lapse, deliveries.woman[covered & late], deliveries.date[covered & late])
    return replace(lives, lapse=lapse)


def entry_dates(model: Specification, histories: Histories) -> np.ndarray | None:
    """The date from which each woman's events count. None if all of them do."""
    if "entry_date" not in histories.women or model.entry == "whole_history":
        return None
    return histories.women["entry_date"].fillna(-np.inf).to_numpy(float)


def cut_at_entry(process: Process, segments: Segments, entry: np.ndarray) -> tuple[Segments, np.ndarray]:
    """Cut the segments at each woman's entry date, and say which pieces come after it."""
    time = entry[segments.woman] - segments.origin - getattr(process, "gestation", 0.0)
    # Spells without dates are taken as observed.
    time = np.where(np.isnan(time), -np.inf, time)
    if not process.continuous:
        time = periods_up(time, period_length(process))
    if spread := segments.spread:
        # A woman may have entered because of a birth, so one in her month of entry came before.
        inside = (spread.earliest < time) & (time < spread.latest)
        earlier = spread.recorded <= time + TIME_TOLERANCE
        time = np.where(inside, np.where(earlier, spread.latest, spread.earliest), time)
    # A window is not cut: it goes whole to the side of its middle.
    window = np.flatnonzero(segments.window)
    if len(window):
        first = starts_run(segments.spell[window])
        bounds = offsets_of(np.diff(np.flatnonzero(first), append=len(window)))
        middle = (segments.start[window[bounds[:-1]]] + segments.stop[window[bounds[1:] - 1]]) / 2
        time[window] = np.where(middle[np.cumsum(first) - 1] < time[window], np.inf, -np.inf)
    return segments.cut(time)
