"""Narrow a process's time at risk: to what ``where`` chooses, and by its rule for missing values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import ends_run
from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.segments import Segments, Tally, periods_up
from bayesfert.episodes.splitting import period_length
from bayesfert.episodes.timeline import States
from bayesfert.episodes.varying import with_varying
from bayesfert.errors import InputError
from bayesfert.expressions import Expression
from bayesfert.specification import Process
from bayesfert.years import TIME_TOLERANCE

#: Skipped spells are pointed out if their rate differs from the others' by this factor, and by so many errors.
_UNLIKE, _SURE = 1.5, 4.0


def chosen_segments(
    process: Process, segments: Segments, tally: Tally, lives: Lives
) -> tuple[Segments, Tally]:
    """The segments that count, with all the variables of the formulas."""
    if process.condition is not None:
        segments, chosen = _chosen(process, segments, lives)
        position, last = np.arange(len(segments)), np.full(len(lives.born), -1)
        last[segments.woman[chosen]] = position[chosen]
        early = np.count_nonzero(segments.event & ~chosen & (position < last[segments.woman]))
        tally = replace(tally, dropped_early=int(early))
        segments, tally = _narrowed(segments, tally, chosen, "that 'where' leaves out")
    segments = with_varying(process, segments, lives)
    for name, own in segments.variables.items():
        if isinstance(own, pd.Categorical) and process.groups_missing(name):
            segments = segments.with_variables(**{name: _with_group(own)})
    if process.missing == "skip" or (process.missing == "group" and segments.lacks):
        lacking = segments.lacks if process.missing == "group" else lacking_values(process, segments)
        kept = np.ones(len(segments), dtype=bool)
        for name, lacks in lacking.items():
            skipped = np.isin(segments.spell, segments.spell[lacks])
            tally = replace(tally, warnings=(*tally.warnings, *_unlike(name, segments, skipped)))
            tally = _narrowed(
                segments.take(np.flatnonzero(kept)), tally, ~skipped[kept], f"that lack {name}"
            )[1]
            kept &= ~skipped
        segments = replace(segments, lacks={}).take(np.flatnonzero(kept))
    return segments, tally


def _with_group(values: pd.Categorical) -> pd.Categorical:
    """A text column whose missing values are the group ``missing``."""
    if not values.isna().any():
        return values
    return (values if "missing" in values.categories else values.add_categories("missing")).fillna("missing")


def lacking_values(process: Process, segments: Segments) -> dict[str, np.ndarray]:
    """For each thing that the process needs and some segments lack, which those are."""
    found = dict(segments.lacks)
    for name, values in segments.variables.items():
        if name not in process.built_in and f"missing({name})" not in process.variables:
            lacks = ~np.isfinite(values) if values.dtype == float else np.asarray(pd.isna(values))
            found[name] = lacks | found.get(name, False)
    return {name: lacks for name, lacks in found.items() if lacks.any()}


def holds(where: Expression, values: Mapping[str, Any]) -> np.ndarray:
    chosen = where.evaluate(values)
    if isinstance(chosen, pd.Categorical) or chosen.dtype != bool:
        raise InputError(f"'where' must be a comparison, such as \"{min(where.variables)} == 1\".")
    return chosen


def _chosen(process: Process, segments: Segments, lives: Lives) -> tuple[Segments, np.ndarray]:
    """The segments, cut wherever the choice flips and without the variables that only it needs, and the choice."""
    where = process.condition
    assert where is not None
    if process.table == "births":
        births = np.zeros(len(segments))
        read = replace(segments, start=births, stop=births, spread=None)
        read = with_varying(process, read, lives, process.choosing)
    else:
        segments = with_varying(process, segments, lives, process.choosing)
        read = segments = _cut_at_flips(process, segments)
    time = (read.start + read.stop) / 2 if process.continuous else read.start
    values = read.variables_at(np.arange(len(read)), time)
    chosen = holds(where, values)
    lacks, needed = dict(segments.lacks), process.variables
    own = replace(read, lacks={}, variables={n: x for n, x in read.variables.items() if n in where.variables})
    if process.missing != "group" and (lacking := lacking_values(process, own)):
        # What cannot be decided stays, for the rule on missing values to refuse or to skip.
        values |= {f"missing({name})": lack for name, lack in lacking.items()}
        yes, no = (where.surely(answer, lacking).evaluate(values) for answer in (True, False))
        undecided = ~(yes | no)
        lacks |= {name: lack & undecided | lacks.get(name, False) for name, lack in lacking.items()}
        chosen = chosen | undecided
    others = {*table_columns(lives.histories, "changes")} - {getattr(process, "state", None)}
    for column in others & where.variables if process.table != "births" else ():
        # The clock of a state cannot run for a woman who is in it from the start.
        if (name := f"since({column})") in needed:
            states = States.of(lives, str(column))
            lacks[name] = states.undated()[states.at(read.woman, read.origin + read.start)]
    variables, clocks = (
        {n: x for n, x in part.items() if n in needed} for part in (segments.variables, segments.clocks)
    )
    return replace(segments, variables=variables, clocks=clocks, lacks=lacks), chosen


def _cut_at_flips(process: Process, segments: Segments) -> Segments:
    assert process.condition is not None
    if not (gaps := process.condition.gaps(segments.clocks)):
        return segments
    every, times = np.arange(len(segments)), []
    now, later = (segments.variables_at(every, segments.start + years) for years in (0, 1))
    for gap in gaps:
        with np.errstate(all="ignore"):
            zero = segments.start + (level := gap.evaluate(now)) / (level - gap.evaluate(later))
            # A period that begins exactly at the zero goes with those before or after, by the kind of comparison.
            starts = (periods_up(zero + shift, period_length(process)) for shift in (0, 3 * TIME_TOLERANCE))
            times += [zero] if process.continuous else list(starts)
    time = np.concatenate(times)
    owner = np.tile(every, len(times))
    inside = (time > segments.start[owner]) & (time < segments.stop[owner])
    return segments.cut_many(owner[inside], time[inside])


def _narrowed(segments: Segments, tally: Tally, chosen: np.ndarray, reason: str) -> tuple[Segments, Tally]:
    kept = segments.take(np.flatnonzero(chosen))
    last = ends_run(kept.spell)
    if kept.spread:
        # An event that may lie on either side counts in part, and closes what is left of its spell.
        kept.event[last & (kept.stop > kept.spread.earliest + TIME_TOLERANCE)] = True
    spells, ended = kept.spell[last], kept.spell[kept.event]
    whole = segments.spell[ends_run(segments.spell) & chosen]
    subjects = "children" if tally.subject in ("child", "children") else "spells"
    subjects = tally.subject if tally.outcome else subjects
    left_out = {f"{subjects} {reason}": int(segments.begins_spell.sum()) - len(spells)}
    if not tally.outcome:
        left_out[f"{tally.events} in the time or {subjects} {reason}"] = int(segments.event.sum()) - len(
            ended
        )
    censored = {text: own[np.isin(own, whole)] for text, own in tally.censored.items()}
    censored["by 'where'"] = np.append(
        censored.get("by 'where'", whole[:0]), np.setdiff1d(spells, np.append(whole, ended))
    )
    assumed = {text: own[np.isin(own, ended)] for text, own in tally.assumed.items()}
    return kept, replace(tally, censored=censored, left_out=tally.left_out | left_out, assumed=assumed)


def _unlike(name: str, segments: Segments, skipped: np.ndarray) -> Iterable[str]:
    """Warn where the lack of a value goes with the event, as for a weight that only living children have."""
    events, exposure = (np.bincount(skipped, own, 2) for own in (segments.event, segments.exposure))
    if not exposure.all() or not events.sum():
        return
    expected = events.sum() * exposure[1] / exposure.sum()
    ratio = (events[1] + 0.5) / exposure[1] / ((events[0] + 0.5) / exposure[0])
    error = math.sqrt(expected * exposure[0] / exposure.sum())
    if abs(math.log(ratio)) > math.log(_UNLIKE) and abs(events[1] - expected) > _SURE * error:
        yield (
            f"Those who are skipped for lack of {name} have {ratio:.2g} times the rate of the others. If the value "
            "is missing because of the event, the estimates are biased. If it is missing by design, as for early "
            "births, say so with 'where'."
        )
