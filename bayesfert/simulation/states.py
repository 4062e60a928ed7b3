"""The columns of changes in a simulation: their states, the moves that no process covers, and the drawn table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import expand, offsets_of, starts_run
from bayesfert.episodes.lives import Lives, column_values, table_columns
from bayesfert.episodes.timeline import States
from bayesfert.errors import InputError, counted, some, suggest
from bayesfert.histories import Histories
from bayesfert.life_terms import label_of, labelled
from bayesfert.simulation.copies import time_at_risk
from bayesfert.simulation.loop.tables import AGE_BAND, AGE_BANDS
from bayesfert.simulation.sources import as_column, as_floats, number_of
from bayesfert.specification import Birth, Specification, Transition
from bayesfert.specification.specification import located

#: Whether a column follows the real births is judged from so many of its changes, within so many years of an event.
_FEWEST, _MOST, _REACH = 20, 20_000, 10.0


def modelled_states(model: Specification) -> dict[str, dict[str, Transition]]:
    """The transitions of each column that has any."""
    found: dict[str, dict[str, Transition]] = {}
    for name, process in model.of_type(Transition).items():
        found.setdefault(process.state, {})[name] = process
    return found


def with_states(model: Specification, histories: Histories) -> Histories:
    """The histories with a column of changes for each modelled state, which can take all the model's values."""
    for column, processes in modelled_states(model).items():
        women, changes = histories.women, histories.changes
        changes = women[["woman_id"]].iloc[:0].assign(date=np.zeros(0)) if changes is None else changes
        with located(f"[process.{next(iter(processes))}]"):
            if column not in women and column not in changes:
                raise InputError(
                    f"{histories.sources['women']} needs the column '{column}', with each woman's first state. "
                    + suggest(column, table_columns(histories, "women"))
                )
            women = women if column in women else women.assign(**{column: _empty(changes[column], women)})
            changes = (
                changes if column in changes else changes.assign(**{column: _empty(women[column], changes)})
            )
            values = column_values(pd.concat([own[column] for own in (women, changes) if len(own)]))
            entered = dict.fromkeys(label for own in processes.values() for label in own.destinations)
            new = [label for label in entered if label not in labelled(values)[1]]
            known = [*labelled(values)[1], *new]
            for label in (label for own in processes.values() for label in own.origins if label not in known):
                raise InputError(f"{column} is never '{label}'. {suggest(label, known)}")
            if isinstance(values, pd.Categorical):
                dtype = values.add_categories(new).dtype
                women, changes = women.astype({column: dtype}), changes.astype({column: dtype})
            elif texts := [label for label in new if np.isnan(number_of(label, values))]:
                raise InputError(f"{column} holds numbers, so it cannot be {some(map(repr, texts))}.")
        sources = {"changes": "the simulated changes", **histories.sources}
        histories = replace(histories, women=women, changes=changes, sources=sources)
    return histories


def _empty(like: pd.Series, table: pd.DataFrame) -> Any:
    return (
        like.astype("boolean" if like.dtype == bool else like.dtype)
        .iloc[:0]
        .array.take([-1] * len(table), allow_fill=True)
    )


def holding(histories: Histories, column: str, value: Any) -> Histories:
    """The histories in which every woman has this value of a state throughout."""
    assert histories.changes is not None
    like = States.of(Lives.of(histories), column).values
    if np.isnan(number := number_of(label_of(value), like)):
        raise InputError(f"{column} is never {value!r}. {suggest(str(value), labelled(like)[1])}")
    women = histories.women.assign(**{column: as_column(np.full(len(histories.women), number), like)})
    changes = histories.changes.assign(**{column: _empty(women[column], histories.changes)})
    return replace(histories, women=women, changes=changes)


class Moves:
    """What the real women's moves say of one modelled column, in ``lives`` on the scale of its transitions."""

    def __init__(
        self, column: str, processes: Mapping[str, Transition], lives: Lives, weights: np.ndarray
    ) -> None:
        self._column, states = column, States.of(lives, column)
        self._like, numbers = states.values, as_floats(states.values)
        named = [number_of(label, self._like) for own in processes.values() for label in own.destinations]
        #: The loop's number for each state.
        self.values = np.unique(np.append(numbers[~np.isnan(numbers)], named))
        size, state = len(self.values), np.searchsorted(self.values, numbers)
        born, end, weight = (own[states.woman] for own in (lives.born, lives.end, weights))
        visit = np.flatnonzero((state < size) & (states.until > born) & (states.until <= end))
        stop = np.minimum(states.until, end) + lives.whole_years

        def years(own: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
            """The time in these visits, by state and band of age."""
            bands = (
                np.clip(np.array([start, stop]) - born[own], low, low + AGE_BAND)
                for low in np.arange(AGE_BANDS) * AGE_BAND
            )
            return np.column_stack(
                [
                    np.bincount(state[own], weight[own] * np.maximum(b - a, 0), size + 1)[:size]
                    for a, b in bands
                ]
            )

        def counts(own: np.ndarray) -> np.ndarray:
            band = np.minimum((states.until[own] - born[own]) // AGE_BAND, AGE_BANDS - 1).astype(int)
            moves = np.zeros((size, AGE_BANDS, size))
            np.add.at(moves, (state[own], band, state[own + 1]), weight[own])
            return moves

        exposure = np.repeat(
            years(np.arange(len(state)), states.date + lives.whole_years, stop)[..., None], size, 2
        )
        #: For each process, the weight of each of its moves by state and destination, and -1 for the others.
        self.shares: dict[str, np.ndarray] = {}
        for name, process in processes.items():
            origins, destinations = (self._places(own) for own in (process.origins, process.destinations))
            ended = visit[:0]
            if np.isfinite(states.date).any():
                with located(f"[process.{name}]"):
                    segments = time_at_risk(process, lives)
                own, zero = segments.spell, segments.origin
                covered = years(own, zero + segments.start, np.minimum(zero + segments.stop, stop[own]))
                exposure[:, :, destinations] -= covered[..., None]
                ended = np.intersect1d(own[segments.event], visit)
            visit, moves = np.setdiff1d(visit, ended), counts(ended).sum(axis=1)
            shares = self.shares[name] = np.full((size, size), -1.0)
            for origin in origins:
                if others := [own for own in destinations if own != origin]:
                    shares[origin, others] = moves[origin, others]
                    shares[origin, others[0]] += not moves[origin].any()
        self._others, self._count = counts(visit), len(visit)
        #: By state, band of age and destination. No rate rests on less than a year.
        self.rates = self._others / np.maximum(exposure, 1.0)

    def _places(self, labels: tuple[str, ...]) -> list[int]:
        numbers = (number_of(label, self._like) for label in labels)
        return [int(np.searchsorted(self.values, own)) for own in numbers if own in self.values]

    def notes(self) -> Iterator[str]:
        labels = [label_of(own) for own in as_column(self.values, self._like)]
        if kinds := [f"{labels[a]} to {labels[b]}" for a, b in np.argwhere(self._others.any(axis=1))]:
            yield (
                f"No process covers {counted(self._count, 'real change')} of {self._column} "
                f"({some(kinds)}). Such moves are drawn at the real women's crude rates, by state and age."
            )


def changes_table(
    histories: Histories, drawn: Mapping[str, tuple[np.ndarray, np.ndarray, Any]]
) -> pd.DataFrame | None:
    """The table with these columns' changes, each given as women, dates and values, in place of the real ones."""
    table = histories.changes
    if table is None or not drawn:
        return table
    others = [name for name in table_columns(histories, "changes") if name not in drawn]
    kept = table[others].notna().any(axis=1).to_numpy(bool)
    parts = [
        (histories.owners("changes")[kept], table["date"].to_numpy(float)[kept]),
        *(own[:2] for own in drawn.values()),
    ]
    woman, date = (np.concatenate(own) for own in zip(*parts, strict=True))
    order = np.lexsort((date, woman))
    fresh = starts_run(woman[order]) | starts_run(date[order])
    row = np.empty(len(order), dtype=np.int64)
    row[order] = np.cumsum(fresh) - 1
    rows = np.split(row, np.cumsum([len(own[0]) for own in parts[:-1]]))
    columns = {name: table[name][kept].set_axis(rows[0]) for name in others}
    columns |= {
        name: pd.Series(own[2], places) for (name, own), places in zip(drawn.items(), rows[1:], strict=True)
    }
    first = order[fresh]
    merged = pd.DataFrame({"woman_id": histories.women["woman_id"].array[woman[first]], "date": date[first]})
    for name in table_columns(histories, "changes"):
        # Two changes on one date leave the later value.
        own = columns[name][~columns[name].index.duplicated(keep="last")]
        merged[name] = own.astype("boolean") if own.dtype == bool and len(own) < len(merged) else own
    return merged.set_axis(pd.RangeIndex(1, len(merged) + 1))


def following_births(model: Specification, lives: Lives) -> Iterator[str]:
    """Warnings about columns that follow the data, though most of their changes are tied to the real children."""
    dead, columns = np.isfinite(lives.child_died), table_columns(lives.histories, "changes")
    events = {"child deaths": (lives.mother[dead], lives.child_died[dead])}
    if model.of_type(Birth):
        events["births"] = (lives.deliveries.woman, lives.deliveries.date)
    elif not any(process.table == "births" for process in model.processes.values()):
        return
    for column in (own for own in columns if own in model.covariates and own not in modelled_states(model)):
        states = States.of(lives, column)
        change = np.flatnonzero(np.isfinite(states.date))[:_MOST]
        tied = {
            kind: _tied(states.woman[change], states.date[change], *own, lives)
            for kind, own in events.items()
        }
        if len(change) >= _FEWEST and np.logical_or.reduce(list(tied.values())).mean() > 0.5:
            kind = max(tied, key=lambda own: tied[own].sum())
            yield (
                f"Most changes of {column} fall at or at a fixed time from the real {kind}. The simulated women "
                "keep those dates whatever children they have, so the results are biased. Use a term that follows "
                "the simulated life, such as children(...), since(last_birth) or since(last_child_death)."
            )


def _tied(
    woman: np.ndarray, date: np.ndarray, mother: np.ndarray, event: np.ndarray, lives: Lives
) -> np.ndarray:
    """Which changes lie at a distance from an event that is far more common than chance would make it."""
    counts = np.bincount(mother, minlength=len(lives.born))
    change, number = expand(counts[woman])
    lag = np.round(date[change] - event[offsets_of(counts)[woman[change]] + number], 3)
    near = (lag > -1) & (lag < _REACH - 1)
    _, kind, times = np.unique(lag[near], return_inverse=True, return_counts=True)
    by_chance = near.sum() / _REACH / (1 if lives.whole_years else 12)
    return np.bincount(change[near][times[kind] > 3 * by_chance + 5], minlength=len(date)) > 0
