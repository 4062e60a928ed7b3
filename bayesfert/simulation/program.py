"""A model and its women, ready for the loop, and the sharing of lives among threads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfert.episodes.arrays import offsets_of
from bayesfert.parallel import available_cores, threads
from bayesfert.simulation.effects import sums_of
from bayesfert.simulation.encoding import Encoding, records, stream_of
from bayesfert.simulation.loop import tables as T
from bayesfert.simulation.loop.life_course import work
from bayesfert.simulation.outcomes import answers
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.population import Nursery
from bayesfert.simulation.sources import OLDEST, Fields, Sources, as_floats
from bayesfert.simulation.states import Moves
from bayesfert.specification import Birth, ChildDeath, ChildOutcome, Process, Specification, Transition
from bayesfert.specification.specification import located

#: The lives that a thread takes at a time.
_BATCH = 8192
_NONE = {
    **dict.fromkeys(("of_segments", "results"), np.zeros((0, 0))),
    **{"segments": np.zeros(0, T.SEGMENT), "ages": np.zeros(0), "rows": np.zeros(0, dtype=np.int64)},
}


class Program:
    """``moves`` has the modelled columns of changes, of which the ``yearly`` ones go by calendar years."""

    def __init__(
        self,
        model: Specification,
        nursery: Nursery,
        moves: Mapping[str, Moves],
        yearly: set[str],
        parameters: Parameters,
    ) -> None:
        sources = self.sources = Sources(nursery.real, nursery.pool, nursery.outcomes)
        encoding = self.encoding = Encoding(sources, parameters, sums_of(model))
        self.form, self._nursery, self._moves = parameters.form, nursery, moves
        #: The processes in the loop's order. The transitions of a state that is held are not among them.
        self.processes = {
            n: p
            for n, p in model.processes.items()
            if (p.state in moves if isinstance(p, Transition) else p.type != "woman_outcome")
        }
        #: How many risks each of the children's outcomes has: a mean, or the chance of each category.
        self.widths = [len(own.labels) or 1 for own in nursery.processes.values()]
        for name, process in self.processes.items():
            by_year = nursery.real.whole_years and not process.continuous
            with located(f"[process.{name}]"):
                encoding.add(
                    name,
                    process,
                    by_year or getattr(process, "state", None) in yearly,
                    self._fields(name, process),
                )
        columns = []
        for name in sources.states:
            columns.append({"first": list(sources.of_women).index(("first", name))})
            if own := moves.get(name):
                columns[-1] |= {"states": sources.store(own.values), "rates": sources.store(own.rates)}
                columns[-1] |= {"size": len(own.values), "stream": stream_of(f"({name})")}
                columns[-1] |= {"modelled": True, "yearly": name in yearly}
        self.tables = encoding.tables() | {
            "columns": records(T.COLUMN, columns),
            "numbers": np.array(sources.numbers, dtype=float),
            "of_women": _matrix(sources.of_women, len(nursery.real.born)),
            "of_children": _matrix(sources.of_children, 1),
            "donors": nursery.donors,
        }

    def _fields(self, name: str, process: Process) -> Fields:
        """Those that a type of process has for itself."""
        if isinstance(process, Birth):
            return {
                **{"lowest": process.age[0], "highest": process.age[1], "origin": process.first_origin},
                **{"first_order": process.orders[0], "last_order": process.orders[1]},
                **{"gestation": process.gestation, "death_lag": process.death_lag},
                **{"longest": process.max_duration or np.inf, "singletons": process.stop_at_multiple},
            }
        if isinstance(process, Transition):
            shares = self.sources.store(self._moves[process.state].shares[name])
            fields = {"column": self.sources.column(process.state), "shares": shares}
            return fields | {"lowest": process.age[0], "highest": process.age[1]}
        if isinstance(process, ChildDeath):
            return {"lowest": process.ages[0], "highest": process.ages[1]}
        if isinstance(process, ChildOutcome):
            column, values = (
                self._nursery.outcomes.index(process.outcome),
                answers(process, self._nursery.pool[process.outcome]),
            )
            fields = {"column": column, "result": sum(self.widths[:column]), "size": len(process.labels)}
            return fields | (
                {"values": values} if process.labels else dict(zip(("no", "yes"), values, strict=False))
            )
        return {}

    def given_changes(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real changes that hold, by woman, and her position. A modelled column's are those up to ``known``."""
        parts, owners = [np.zeros(0, T.CHANGE)], [np.zeros(0, dtype=np.int64)]
        for column, (name, states) in enumerate(self.sources.states.items()):
            values, kept = as_floats(states.values), np.isfinite(states.date)
            if name in self._moves:
                # So is the change that first says what her state is.
                born = self.sources.lives.born[states.woman]
                kept &= (states.date <= np.maximum(known[states.woman], born)) | np.roll(np.isnan(values), 1)
            parts.append(np.zeros(kept.sum(), T.CHANGE))
            parts[-1]["column"], parts[-1]["date"], parts[-1]["value"] = (
                column,
                states.date[kept],
                values[kept],
            )
            owners.append(states.woman[kept])
        order = np.argsort(woman := np.concatenate(owners), kind="stable")
        return np.concatenate(parts)[order], woman[order]

    def execute(self, **given: np.ndarray) -> list[T.Tables]:
        """Do a task, given the tables that are not the program's or a thread's own. Returns each batch's tables."""
        tables = self.tables | _NONE | given
        lives, settings = tables["lives"], tables["settings"][0]
        children = int(
            (lives["end_child"] - lives["first_child"]).max(initial=0) + 2 * settings["most_deliveries"] + 1
        )
        visits = int((lives["end_change"] - lives["first_change"]).max(initial=0)) + 1
        visits += int(settings["most_changes"]) * bool(self._moves)

        def batch(first: int) -> list[T.Tables]:
            done, end = [], min(first + _BATCH, len(lives))
            while first < end:
                room = 8 * (end - first) * (settings["task"] == T.LIVE)
                done.append(T.Tables(**self._scratch(tables, children, visits, room) | tables))
                first = work(done[-1], first, end)
            return done

        if len(lives) <= _BATCH:
            return batch(0)
        with threads(available_cores()) as mapper:
            return [own for done in mapper(batch, range(0, len(lives), _BATCH)) for own in done]

    def _scratch(
        self, tables: dict[str, np.ndarray], children: int, visits: int, room: int
    ) -> dict[str, Any]:
        size = {name: len(table) for name, table in tables.items()}
        steps = [
            own.step for own in self.processes.values() if isinstance(own, Transition) and not own.continuous
        ]
        columns, outcomes = size["columns"], size["held"]
        return {
            **{"now": np.zeros(1, T.NOW), "wait": np.zeros(1, T.WAIT), "visits": np.zeros(columns, np.int64)},
            **{"children": np.zeros(children, T.CHILD), "outcomes": np.zeros((children, outcomes))},
            **{name: np.zeros((columns, visits)) for name in ("dates", "states")},
            **{name: np.zeros(size["variables"]) for name in ("registers", "offsets")},
            **{name: np.zeros(size["processes"], bool) for name in ("covers", "faults")},
            **{"values": np.ones(size["operands"]), "codes": np.zeros(size["operands"], np.int64)},
            "ends": np.zeros(size["operands"]),
            "eldest": np.zeros(children + 1, np.int64),
            "stack": np.zeros(size["steps"] + size["ages"] + outcomes + sum(self.widths) + 1),
            "taken": np.zeros(math.ceil(OLDEST / min(steps)) if steps else 0),
            "children_out": np.empty(room + children, T.CHILD),
            "outcomes_out": np.empty((room + children, outcomes)),
            "changes_out": np.empty(room * bool(self._moves) + columns * visits, T.CHANGE),
        }


def set_ranges(lives: np.ndarray, field: str, owner: np.ndarray) -> None:
    """Give each life its rows of a table, which stand in the order of their ``owner``."""
    offsets = offsets_of(np.bincount(owner, minlength=len(lives)))
    lives[f"first_{field}"], lives[f"end_{field}"] = offsets[:-1], offsets[1:]


def _matrix(columns: Mapping[Any, np.ndarray], rows: int) -> np.ndarray:
    return np.ascontiguousarray(np.column_stack([*columns.values()])) if columns else np.zeros((rows, 0))
