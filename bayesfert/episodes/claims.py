"""Find two processes whose ``where`` or ``age`` does not keep them from counting the same events."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from bayesfert.episodes.segments import Segments
from bayesfert.errors import InputError, counted
from bayesfert.histories.histories import Histories
from bayesfert.specification import Birth, Process, Specification, Transition
from bayesfert.years import TIME_TOLERANCE


def check_claims(model: Specification, found: Mapping[str, Segments], histories: Histories) -> Iterator[str]:
    """Refuse those that ``where`` should keep apart, and warn of those that overlap only where their ages meet."""
    for (one, first), (other, second) in combinations(model.processes.items(), 2):
        if first.type != second.type or not first.overlaps(_at_ages_of(first, second)):
            continue
        parts = zip(_claims(first, found[one]), _claims(second, found[other]), strict=True)
        woman, spell, start, stop = (np.concatenate(part) for part in parts)
        order = np.lexsort((start, spell, woman))
        woman, spell, start, stop = (own[order] for own in (woman, spell, start, stop))
        twice = (
            (woman[1:] == woman[:-1])
            & (spell[1:] == spell[:-1])
            & (start[1:] < stop[:-1] - 10 * TIME_TOLERANCE)
        )
        if twice.any():
            rows = np.unique((woman if first.table == "women" else spell)[1:][twice])
            text = (
                f"The processes '{one}' and '{other}' cover the same events, which would count twice: both have "
                f"{counted(len(rows), 'row')} of {histories.sources[first.table]} at risk at the same time "
                f"({histories.where(first.table, rows)})."
            )
            if first.overlaps(second):
                raise InputError(f"{text} Make each 'where' exclude the other, or join them.")
            yield (
                f"{text} Their ages only meet, but a period or a pregnancy runs on past that age. Give both the same "
                "family, step and gestation, or join them."
            )


def _at_ages_of(first: Process, second: Process) -> Process:
    return second.model_copy(update={"age": first.age}) if isinstance(first, Birth | Transition) else second


def _claims(process: Process, segments: Segments) -> tuple[np.ndarray, ...]:
    """Each segment's woman and spell, and the times of the events that it would count."""
    if process.type != "birth":
        zero = segments.origin if process.table == "women" and not process.measured else 0
        return segments.woman, segments.spell, zero + segments.start, zero + segments.stop
    assert segments.parity is not None
    zero = segments.origin + getattr(process, "gestation", 0)
    return segments.woman, segments.parity, zero + segments.start, zero + segments.stop
