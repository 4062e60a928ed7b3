"""Draw how the user's spells end."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import ends_run, starts_run
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.segments import Segments
from bayesfert.episodes.types.spell import event_labels, spell_numbers
from bayesfert.errors import BayesfertWarning
from bayesfert.histories.spells import among_events, has_event
from bayesfert.specification import Specification, Spell
from bayesfert.specification.specification import located


def draw_spells(
    model: Specification, lives: Lives, endings: Callable[[str, Segments, np.ndarray], np.ndarray]
) -> pd.DataFrame | None:
    """The table of spells with new endings. Its stretches say how long each spell can be followed.

    A spell that ended in one of the model's events can be followed as long as the longest in the table or, if it
    has dates, until the woman's ``end_date`` where that is sooner. ``endings`` draws, for each spell among a
    process's segments, the time of its event or the start of that event's period; infinite for none. It also gets
    the chances that earlier processes have taken, by spell and period, and adds its own.
    """
    processes = model.of_type(Spell)
    table = lives.histories.spells
    if not processes or table is None:
        return table
    labels = event_labels(table["event"])
    ended = np.asarray(has_event(table["event"]))
    names = {name: (p.events or [*labels[ended], "1"])[0] for name, p in processes.items()}
    everything = any(process.event is None for process in processes.values())
    modelled = ended & (
        everything
        | among_events(
            labels, [label for p in processes.values() for label in p.events], lives.histories.event_codes
        )
    )
    longest = np.fmin(table["stop"].max(), _time_left(table, lives, processes.values()))
    opened = table.assign(
        event=0.0, stop=np.where(modelled, np.maximum(longest, table["stop"]), table["stop"])
    )
    lives = replace(lives, histories=replace(lives.histories, spells=opened))

    spell = spell_numbers(table)
    end, cause, drawn = (
        np.full(len(table), np.inf),
        np.zeros(len(table), dtype=object),
        np.zeros(len(table), dtype=bool),
    )
    # Processes with the same periods compete within them. Continuous time has no ties.
    steps = [process.step for process in processes.values() if not process.continuous]
    taken = {
        step: np.zeros((len(table), int(opened["stop"].to_numpy().max(initial=0) / step) + 2))
        for step in steps
        if steps.count(step) > 1
    }
    periods = np.full(len(table), np.nan)
    for name, process in processes.items():
        shared = None if process.continuous else taken.get(process.step)
        with located(f"[process.{name}]"):
            segments = find_segments(process.model_copy(update={"event": None}), lives)[0]
            own = segments.spell[segments.begins_spell]
            time = endings(name, segments, np.zeros((0, 0)) if shared is None else shared)
        step = 0 if process.continuous else process.step
        if (drawn[own] & (periods[own] != step)).any():
            warnings.warn(
                f"'{name}' competes with a process that has other periods, so their events are drawn independently, "
                'and the shares of each ending are only rough. Give them one step, or all family = "hazard".',
                BayesfertWarning,
                stacklevel=2,
            )
        time, periods[own] = time + step, step
        sooner = time < end[own]
        end[own[sooner]], cause[own[sooner]], drawn[own] = time[sooner], names[name], True

    end, drawn = end[spell], drawn[spell]
    stop = np.where(drawn, opened["stop"], table["stop"])
    kept = (table["start"].to_numpy() < end) | starts_run(spell)
    closes = np.zeros(len(table), dtype=bool)
    closes[kept] = ends_run(spell[kept]) & np.isfinite(end[kept])
    event = pd.Series(np.where(closes, cause[spell], np.where(drawn & modelled, "0", labels)), table.index)
    numbers = pd.to_numeric(event, errors="coerce")
    event = numbers.astype(float) if numbers.notna().all() else event.astype("category")
    return table.assign(stop=np.where(closes, end, stop), event=event)[kept]


def _time_left(table: pd.DataFrame, lives: Lives, processes: Iterable[Spell]) -> np.ndarray:
    """The years from each spell's origin to the end of the woman's observation. NaN for a spell without dates."""
    if "origin_date" not in table:
        return np.full(len(table), np.nan)
    origin, end = table["origin_date"].to_numpy(float), lives.end[lives.histories.owners("spells")]
    # A last whole year is observed in full, and in continuous time a spell begins at mid-year.
    end = end + lives.whole_years * (0.5 if any(process.continuous for process in processes) else 1.0)
    # Without a table of women, the data end at the last date that any spell reaches.
    return np.where(np.isnan(end), (origin + table["stop"]).max(), end) - origin
