"""Settle what a model's names mean for some data."""

from __future__ import annotations

from typing import TypeVar

from bayesfert.episodes.choosing import lacking_values
from bayesfert.episodes.group_means import with_means
from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.outcomes import categories_found
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.types import type_of
from bayesfert.episodes.variables import check_names, check_tables
from bayesfert.histories.histories import Histories
from bayesfert.specification import Process, Specification
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.specification import located

_Model = TypeVar("_Model", bound=Specification)


def names_taken(process: Process, histories: Histories) -> list[str]:
    """The columns within a process's reach, and the dates that the data lack."""
    tables = dict.fromkeys(("women", process.table, "changes", "calendar"))
    return [*(name for table in tables for name in table_columns(histories, table)), *histories.undated]


def bound(model: _Model, histories: Histories) -> _Model:
    """The model with each process bound, as ``Process.bound`` describes. What is settled already stays so."""
    processes = {}
    for name, process in model.processes.items():
        taken, grouped, *_ = process.binding
        unlabelled = isinstance(process, Outcome) and process.distribution.categorical and not process.labels
        if taken is not None and grouped is not None and not unlabelled:
            continue
        with located(f"[process.{name}]"):
            taken = names_taken(process, histories) if taken is None else taken
            process = process.bound(taken, grouped or ())
            if isinstance(process, Outcome) and unlabelled:
                process = process.bound(taken, grouped or (), categories_found(process, Lives.of(histories)))
            if (
                grouped is None
                and process.missing == "group"
                and "births" not in {*histories.lacking} & {*process.tables}
            ):
                lives = Lives.of(histories := with_means(model, histories))
                check_tables(process, histories)
                check_names(process, histories)
                type_of(process).check(process, lives)
                process = process.bound(
                    taken, sorted(lacking_values(process, find_segments(process, lives)[0]))
                )
        processes[name] = process
    return model.replace(**processes) if processes else model
