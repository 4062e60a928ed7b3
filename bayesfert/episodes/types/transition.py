"""Who is at risk of a change of state, and when."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayesfert.episodes.arrays import tidy
from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.segments import Segments, Tally
from bayesfert.episodes.timeline import States
from bayesfert.episodes.types import ProcessType
from bayesfert.episodes.waits import Waits, after_month, spread_of, waiting_segments
from bayesfert.errors import InputError, suggest
from bayesfert.histories.coarse_dates import place_in_month
from bayesfert.specification import Transition
from bayesfert.years import TIME_TOLERANCE


def transition_segments(process: Transition, lives: Lives) -> tuple[Segments, Tally]:
    """One spell for each visit to a state that it leaves, numbered among all visits to any state."""
    if lives.whole_years and (process.continuous or process.step != 1):
        raise InputError(
            'The dates are whole years, so the time of a change within its year is unknown. Add family = "cloglog", '
            "with a step of 1."
        )
    states = States.of(lives, process.state)
    unknown, renewed = states.coded[0] < 0, np.isfinite(states.date)
    visit = np.flatnonzero(states.among(process.origins) | unknown)
    woman, until = states.woman[visit], states.until[visit]
    origin = np.where(renewed[visit], states.date[visit], lives.born[woman] + process.age[0])
    entering = np.isfinite(until) & np.roll(states.among(process.destinations), -1)[visit]
    # A whole year's end_date is the last year that was observed in full.
    seen = until <= lives.end[woman] + TIME_TOLERANCE
    wait, counts = np.where(seen, tidy(until - origin), np.inf), entering & seen

    width = np.zeros(len(states.date))
    if lives.precision is not None and not lives.whole_years:
        precision, dates = lives.precision, states.date[renewed]
        if precision.in_month is None and len(dates):
            precision = replace(precision, in_month=place_in_month(dates))
        width[renewed] = precision.width(dates)
    following, interval = np.where(counts, visit + 1, -1), np.full(len(width), np.nan)
    interval[following[counts & renewed[visit]]] = wait[counts & renewed[visit]]
    spread = spread_of(lives, width, interval, wait, following) if process.continuous else None
    waits = Waits("changes", woman, visit, origin, renewed[visit], wait, counts, width[following], spread)
    segments, at_risk, tally = waiting_segments(process, lives, waits)

    built_in = {"cohort": lives.cohort[woman], "age_at_origin": tidy(origin - lives.born[woman])}
    variables = {
        name: built_in[name] if name in process.built_in else lives.covariate(name, woman)
        for name in lives.fixed_names(process)
    }
    lacks = {process.state: unknown[visit]}
    if process.inputs & {"duration", *process.built_in} - {"cohort"} or process.distribution.log_time:
        lacks[f"since({process.state})"] = states.undated()[visit]
    late = {"changes after end_date": int(np.count_nonzero(entering & ~seen))}
    segments = replace(segments, variables=variables, lacks=lacks).take(np.flatnonzero(at_risk))
    return segments, replace(tally, left_out=tally.left_out | late)


def _check(process: Transition, lives: Lives) -> Iterable[str]:
    source, columns = lives.histories.sources["changes"], table_columns(lives.histories, "changes")
    if process.state not in columns:
        raise InputError(f"{source} has no column '{process.state}'. {suggest(process.state, columns)}")
    States.of(lives, process.state).check((*process.origins, *process.destinations), process.state, source)
    return ()


TYPE = ProcessType(transition_segments, _check, entry=after_month)
