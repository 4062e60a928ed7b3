"""A model's view of some histories, checked and accounted for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfert.episodes.account import describe, describe_process
from bayesfert.episodes.admission import checked_segments
from bayesfert.episodes.arrays import ends_run, tidy
from bayesfert.episodes.binding import bound
from bayesfert.episodes.coding import Coding
from bayesfert.episodes.durations import check_durations
from bayesfert.episodes.follow_up import cut_at_entry, entry_dates
from bayesfert.episodes.information import effect_warnings, foresight_warnings
from bayesfert.episodes.initial_conditions import late_start_notes, late_start_warnings, window_warnings
from bayesfert.episodes.level import Level, check_level, check_terms, level_warnings
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.outcomes import check_categories, check_none_empty
from bayesfert.episodes.risk_set import RiskSet, build_batches, learn_codings
from bayesfert.episodes.segments import Segments, Tally
from bayesfert.episodes.splitting import split
from bayesfert.episodes.types import type_of
from bayesfert.episodes.variables import unstarted_clocks
from bayesfert.errors import InputError
from bayesfert.histories.histories import Histories, as_histories
from bayesfert.specification import Process, Specification
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.specification import located
from bayesfert.years import TIME_TOLERANCE

#: Women are handled in batches of about this many, which bounds the memory of every later step.
_BATCH = 20_000


class Episodes(Mapping[str, pd.DataFrame]):
    """What the likelihood sees: for each process, by its name, a table with one row per episode.

    The columns are ``woman_id``; ``spell``; ``start`` and ``stop``, in years from the spell's origin;
    ``exposure``; ``event``; ``window`` (the event is only known to lie within the rows so marked); and the
    variables of the formulas, with the clocks as they read at ``start``. An event that is dated by month may
    be shared between rows: ``event`` then holds its shares, and ``exposure`` the expected time at risk.

    Attributes
    ----------
    histories
        The histories, less any women that were left out for lack of a covariate.
    warnings
        What a user should know before fitting.
    """

    def __init__(
        self,
        model: Specification,
        histories: Histories,
        codings: Mapping[str, dict[str, Coding]] | None = None,
    ) -> None:
        """With the ``codings`` of a fit nothing is to be estimated, so any few women will do."""
        self.model = model = bound(model, as_histories(histories))
        self.histories, found, self.warnings = checked_segments(model, histories, estimating=not codings)
        self.groups = Level.of(model.level, self.histories) if model.level else None
        if self.groups and not codings:
            check_terms(model, self.histories, self.groups)
        self.batches = _batches(self.histories, self.groups)
        self.risk_sets: dict[str, RiskSet] = {}
        for name, process in model.processes.items():
            segments, tally = found.pop(name)
            with located(f"[process.{name}]"):
                self.risk_sets[name] = self._risk_set(process, segments, tally, (codings or {}).get(name))
        for name, own in self.risk_sets.items() if not codings else ():
            terms, others = (
                [column.term for column in own.codings["formula"].columns],
                own.process.log_hazards,
            )
            # A process without events is refused in its own turn.
            levels = ((term, self.risk_sets[other]) for other, term in others.items())
            own = self.risk_sets[name] = replace(
                own,
                levels=tuple(
                    (terms.index(term), it.crude_level if it.events else 0.0) for term, it in levels
                ),
            )
            with located(f"[process.{name}]"):
                self.warnings += [f"{name}: {text}" for text in own.check()]
        if not codings:
            self.warnings += effect_warnings(model, self.histories, self.risk_sets)
            self.warnings += late_start_warnings(model, self.histories)
            self.warnings += [*window_warnings(model, self.risk_sets), *foresight_warnings(model)]
            self.warnings += level_warnings(model, self.histories)
            if self.groups:
                self.warnings += check_level(model, self.histories, self.groups, self.risk_sets)

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates must know about how the data were taken."""
        empty = dict.fromkeys(
            text for own in self.model.processes.values() for text in unstarted_clocks(own, self.histories)
        )
        return [*self._date_notes(), *late_start_notes(self.model), *empty]

    def _date_notes(self) -> Iterator[str]:
        coarse = {name: own.process for name, own in self.risk_sets.items() if own.tally.coarse}
        if spread := [name for name, process in coarse.items() if process.continuous]:
            yield (
                f"{', '.join(spread)}: An event that is dated only by its month or year is spread over the times "
                "that it may have had. So one that lies on a cut counts in part on either side."
            )
        if periods := [name for name, process in coarse.items() if not process.continuous]:
            yield (
                f"{', '.join(periods)}: The dates are months, and the periods count them by the calendar. So each "
                'period ends half a month early, on average. family = "hazard" allows for that.'
            )

    def account(self) -> list[str]:
        """Lines of text that account for every woman and child."""
        lines = describe(self.histories) + ([self.groups.describe()] if self.groups else [])
        for name, risk_set in self.risk_sets.items():
            lines += ["", *describe_process(name, risk_set, len(self.histories.women))]
        return lines

    def __getitem__(self, name: str) -> pd.DataFrame:
        risk_set = self.risk_sets[name]
        tables = [self._table(risk_set, rows.segments) for rows in risk_set.batches]
        return pd.concat(tables).sort_values("spell", kind="stable", ignore_index=True)

    def __iter__(self) -> Iterator[str]:
        return iter(self.risk_sets)

    def __len__(self) -> int:
        return len(self.risk_sets)

    def __repr__(self) -> str:
        return "\n".join(self.account())

    def _risk_set(
        self, process: Process, segments: Segments, tally: Tally, codings: dict[str, Coding] | None
    ) -> RiskSet:
        parts, entry = [segments], entry_dates(self.model, self.histories)
        if entry is not None:
            if segments.spread and self.histories.precision:
                entry = type_of(process).entry(entry, self.histories.precision)
            pieces, after = cut_at_entry(process, segments, entry)
            parts = [pieces.take(np.flatnonzero(after))]
            tally = replace(tally, left_out=tally.left_out | _before_entry(pieces, ~after, tally))
            if self.model.entry == "conditional" and process.has_memory and not after.all():
                parts += [segments, pieces.take(np.flatnonzero(~after))]
        if not codings and not len(parts[0]):
            raise InputError("Nobody in the data is at risk. Check the process's order, age or states.")
        modelled = segments if codings or len(parts) > 1 else parts[0]
        if isinstance(process, Outcome) and process.distribution.categorical:
            check_categories(process, lives := Lives.of(self.histories), modelled)
            if not codings:
                check_none_empty(process, lives, parts[0])
        if process.distribution.log_time:
            check_durations(process, segments, self.histories)
        codings = codings or learn_codings(process, modelled)
        built = (build_batches(process, codings, part, self.batches, self.histories) for part in parts)
        return RiskSet(process, tally, codings, *built)

    def _table(self, risk_set: RiskSet, segments: Segments) -> pd.DataFrame:
        shows_windows = type_of(risk_set.process).shows_windows
        if segments.spread and shows_windows:
            segments = segments.cut(segments.spread.earliest)[0]
        pieces = split(risk_set.process, segments)
        owner, stop = pieces.segment, pieces.stop
        events, exposure = segments.counts(owner, pieces.start, stop)
        window = segments.window[owner] & risk_set.process.continuous
        if segments.spread and shows_windows:
            window |= stop > segments.spread.earliest[owner] + TIME_TOLERANCE
        elif segments.spread:
            stop = np.where(events == 1, tidy(pieces.start + exposure), stop)
        columns = {
            "woman_id": self.histories.women["woman_id"].array[segments.woman[owner]],
            "spell": segments.spell[owner],
            "start": pieces.start,
            "stop": stop,
            "exposure": exposure,
            "event": events if (events % 1).any() else events > 0,
            "window": window,
        }
        if segments.outcome is not None:
            columns["outcome"] = segments.outcome[owner]
            if labels := getattr(risk_set.process, "labels", ()):
                columns["outcome"] = pd.Categorical.from_codes(columns["outcome"].astype(int), labels)
        variables = segments.variables_at(owner, pieces.start)
        variables = {
            name: x for name, x in variables.items() if name not in risk_set.process.log_hazards.values()
        }
        return pd.DataFrame(columns | {name + "_" * (name in columns): x for name, x in variables.items()})


def _before_entry(pieces: Segments, before: np.ndarray, tally: Tally) -> dict[str, int]:
    if tally.outcome:
        return {f"{tally.subject} before entry_date": int(before.sum())}
    over = before & ~pieces.event & ends_run(pieces.spell)
    return {
        f"{tally.events} before entry_date": int(np.count_nonzero(pieces.event & before)),
        "of the censored spells, over before entry_date": int(over.sum()),
    }


def _batches(histories: Histories, groups: Level | None) -> list[np.ndarray]:
    """Positions of women. A cohort stays together if it can, because its women have the most in common."""
    born = histories.women["birth_date"].fillna(0).to_numpy()
    if groups:
        return groups.batches(born, _BATCH)
    order = np.argsort(born, kind="stable")
    count = max(round(len(born) / _BATCH), 1)
    targets = np.arange(1, count) * len(born) // count
    aligned = np.searchsorted(born[order], born[order[targets]])
    cuts = np.unique(np.where(targets - aligned <= 10 * _BATCH, aligned, targets))
    return np.split(order, cuts[cuts > 0])
