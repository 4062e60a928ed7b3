"""The columns that drawn outcomes go into, and the drawing of the women's own, which needs no order of events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.design import NotANumber
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.outcomes import outcome_values
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.rows import episode_design
from bayesfert.episodes.variables import missing_values
from bayesfert.errors import InputError, some, suggest
from bayesfert.life_terms import label_of
from bayesfert.simulation.effects import Effects
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.sources import as_column, as_floats, number_of
from bayesfert.specification import Birth, Specification, Transition, WomanOutcome
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.processes import ChildProcess
from bayesfert.specification.specification import located


def open_column(process: Outcome, lives: Lives, values: Any, size: int) -> Any:
    """The outcome's column, or an empty one if ``values`` is None, with room for all that can be drawn."""
    values = np.full(size, np.nan) if values is None else values
    if not process.distribution.categorical:
        unfit = isinstance(values, pd.Categorical) and len(values.categories) != 2
        if unfit:
            return outcome_values(process, lives)
        return values.astype(float) if process.distribution.numeric else values
    if not process.labels:
        raise InputError(
            f"The data have no values of '{process.outcome}', so give its process categories = [...]."
        )
    if isinstance(values, pd.Categorical):
        return values.add_categories([own for own in process.labels if np.isnan(number_of(own, values))])
    if np.isnan([number_of(own, values) for own in process.labels]).any():
        return pd.Categorical.from_codes(np.full(size, -1), process.labels)
    return values.astype(float)


def answers(process: Outcome, column: Any) -> list[float]:
    """The column's numbers for each category, or for no and yes. A number has none."""
    if process.distribution.numeric:
        return [number_of(label, column) for label in process.labels]
    if isinstance(column, pd.Categorical) and str(column.categories[0]).lower() in ("yes", "y", "true", "1"):
        return [1.0, 0.0]
    return [0.0, 1.0]


def held_number(process: Outcome, column: Any, value: Any) -> float:
    """The column's number for a value at which an outcome is held."""
    family, plain = process.distribution, isinstance(value, Real | np.bool_)
    if family.categorical:
        if (label := label_of(value) if plain else str(value)) not in process.labels:
            raise InputError(
                f"'{process.outcome}' has no category {value!r}. {suggest(label, process.labels)}"
            )
        return number_of(label, column)
    if isinstance(column, pd.Categorical) and isinstance(value, str) and value in column.categories:
        return number_of(value, column)
    if not plain or not family.allows(np.array(float(value))):
        raise InputError(f"'{process.outcome}' cannot be {value!r}. {family.rule}.")
    return float(value) if family.numeric else answers(process, column)[bool(value)]


def by_column(model: Specification, kind: type[Outcome]) -> dict[str, Outcome]:
    """A process for each outcome of one type. Where several share one, they must agree on what it is."""
    found: dict[str, Outcome] = {}
    for process in model.of_type(kind).values():
        first = found.setdefault(process.outcome, process)
        if (first.labels, first.distribution.numeric) != (process.labels, process.distribution.numeric):
            raise InputError(
                f"To be simulated, the processes of '{process.outcome}' need the same categories."
            )
    return found


class WomenOutcomes:
    """Those that look at drawn events come after the lives, and the others before, so that the lives can see them.

    With ``known``, a woman keeps the value that she has. So does one whom no process covers.
    """

    def __init__(self, model: Specification, real: Lives, held: Mapping[str, Any], known: bool) -> None:
        self.processes, self._known = model.of_type(WomanOutcome), known
        self.outcomes = outcomes = by_column(model, WomanOutcome)
        self.columns = {
            name: open_column(own, real, real.of_women.get(name), len(real.born))
            for name, own in outcomes.items()
        }
        self._held = {
            name: held_number(own, self.columns[name], held[name])
            for name, own in outcomes.items()
            if name in held
        }
        lived = any(model.of_type(kind) for kind in (Birth, ChildProcess, Transition))
        self.late: set[str] = set()
        undrawn = [own.outcome for own in self.processes.values()]
        for name, process in self.processes.items():
            if early := process.inputs & {*undrawn}:
                raise InputError(
                    f"[process.{name}]: Put the process for '{min(early)}' first, so that it is drawn first."
                )
            if (lived and real.varying_names(process)) or process.inputs & self.late:
                self.late.add(process.outcome)
            undrawn.remove(process.outcome)
        for name, other in model.processes.items():
            if not isinstance(other, WomanOutcome) and (circle := self.late & other.columns):
                raise InputError(
                    f"[process.{name}] uses {some(circle)}, which itself depends on the life up to end_date. So "
                    "neither can be drawn first. Remove the terms of the life course from that outcome's formula."
                )

    def draw(
        self, lives: Lives, sets: Sequence[Parameters], effects: Effects, seed: int, late: bool
    ) -> tuple[Lives, dict[str, np.ndarray]]:
        """The lives with these outcomes. Also their means, of shape (lives, categories or 1), NaN if not covered."""
        means: dict[str, np.ndarray] = {}
        for number, (name, process) in enumerate(self.processes.items()):
            if (process.outcome in self.late) != late:
                continue
            column, family = lives.of_women[process.outcome], process.distribution
            values, stored = as_floats(column).copy(), np.array(answers(process, column))
            mean = means.setdefault(process.outcome, np.full((len(values), len(process.labels) or 1), np.nan))
            if process.outcome in self._held:
                values[:] = self._held[process.outcome]
                mean[:] = values[:, None] == stored[-mean.shape[1] :] if len(stored) else values[:, None]
            else:
                with located(f"[process.{name}]"):
                    parts = self._predictors(name, lives, sets, effects)
                for group, (woman, eta, own) in enumerate(parts):
                    drawn = family.draw(eta, np.random.default_rng([seed, 7, number, group]), own)
                    drawn = stored[drawn.astype(int)] if len(stored) else drawn
                    values[woman] = np.where(self._known & ~np.isnan(values[woman]), values[woman], drawn)
                    mean[woman] = (
                        family.chances(eta, own) if family.categorical else family.mean(eta)[:, None]
                    )
            new = {process.outcome: as_column(values, column)}
            histories = replace(lives.histories, women=lives.histories.women.assign(**new))
            lives = replace(lives, of_women=lives.of_women | new, histories=histories)
        return lives, means

    def _predictors(
        self, name: str, lives: Lives, sets: Sequence[Parameters], effects: Effects
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each set of parameters: its lives that the process covers, their predictors, and the family's own."""
        process, size, found = self.processes[name], len(lives.born) // len(sets), []
        everyone = replace(lives, of_women=lives.of_women | {process.outcome: np.zeros(len(lives.born))})
        segments = find_segments(process, everyone)[0]
        for _, _, message in missing_values(process, segments, lives.histories):
            raise InputError(f'{message} Fill in the values, or give the process missing = "skip".')
        codings = sets[0].codings_met(name, process, segments)
        try:
            rows = np.arange(len(segments))
            designs = {
                key: episode_design(own, segments, rows, segments.start) for key, own in codings.items()
            }
        except NotANumber as fault:
            raise InputError(
                f"{fault} for some women. Look for a division by zero, or a logarithm of zero."
            ) from None
        bounds = np.searchsorted(segments.woman, size * np.arange(len(sets) + 1))
        for parameters, first, end in zip(sets, bounds, bounds[1:], strict=False):
            woman, own = segments.woman[first:end], np.array(parameters.of_family(name, process))
            parts = {
                key: design.take(rows[first:end]).predict(
                    np.array(parameters.coefficients(name, key, codings[key], met=True))
                )
                for key, design in designs.items()
            }
            effect = effects[process.effect][woman] + effects[process.group_effect][woman]
            if process.distribution.unordered:
                eta = np.column_stack([*parts.values()]) + np.outer(effect, own)
            else:
                eta = parts["formula"] + parts.get("loading", 1.0) * effect
            found.append((woman, eta, own))
        return found
