"""The values of an outcome, of a child or of a woman, as the numbers that its family takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.segments import Segments, Tally
from bayesfert.episodes.variables import doubtful_column
from bayesfert.errors import InputError, counted, some, suggest
from bayesfert.life_terms import label_of, labelled
from bayesfert.specification.outcome import Outcome

_NO_YES = [{no: 0.0, yes: 1.0} for no, yes in (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"))]
_MOST_CATEGORIES = 30
_NOUNS = {"births": ("child", "children"), "women": ("woman", "women")}


def outcome_column(process: Outcome, lives: Lives) -> Any:
    """As the data have it, or None."""
    return (lives.of_women if process.table == "women" else lives.of_children).get(process.outcome)


def _source(process: Outcome, lives: Lives) -> str:
    return f"{lives.histories.sources[process.table]}: the outcome '{process.outcome}'"


def categories_found(process: Outcome, lives: Lives) -> list[str]:
    """Those of the data. An ordered outcome that counts up in ones also has any that it skips."""
    values = outcome_column(process, lives)
    labels = [] if values is None else labelled(values)[1]
    if len(labels) > _MOST_CATEGORIES:
        raise InputError(
            f"{_source(process, lives)} has {len(labels):,} different values, too many for categories (at most "
            f'{_MOST_CATEGORIES}). Merge them, or use the family "gaussian" or "poisson".'
        )
    if process.distribution.ordered and labels and not isinstance(values, pd.Categorical):
        seen = np.array(labels, dtype=float)
        if not (seen % 1).any() and (np.diff(seen) == 1).any() and np.ptp(seen) < 10_000:
            return [label_of(float(own)) for own in np.arange(seen[0], seen[-1] + 1)]
    return labels


def outcome_values(process: Outcome, lives: Lives) -> np.ndarray:
    """0 or 1 for a yes/no, a category's position (-1 if it is none of them), or a number. NaN where it is missing."""
    values, family = outcome_column(process, lives), process.distribution
    if family.categorical:
        codes, labels = labelled(values)
        return np.append(pd.Index(process.labels).get_indexer(labels), np.nan)[codes]
    if isinstance(values, pd.Categorical):
        labels = [str(label).lower() for label in values.categories]
        answers = next((own for own in _NO_YES if set(labels) <= set(own)), None)
        if answers is None or family.numeric:
            other = ', or use the family "ordered_logit" or "multinomial"' * (len(labels) > 2)
            raise InputError(
                f"{_source(process, lives)} holds text ({some(values.categories)}). Recode it as "
                f"{family.values}{other}."
            )
        return np.array([*(answers[label] for label in labels), np.nan])[values.codes]
    values = values.astype(float)
    if len(wrong := np.flatnonzero(~family.allows(values) & ~np.isnan(values))):
        raise InputError(
            f'{_source(process, lives)} has {counted(len(wrong), "value")} that family "{process.family}" cannot '
            f"take, such as {values[wrong[0]]:g} ({lives.histories.where(process.table, wrong)}). "
            f"{family.rule}; leave a missing value empty."
        )
    return values


def measured_segments(process: Outcome, lives: Lives, segments: Segments) -> tuple[Segments, Tally]:
    """Of a segment for each row of its table, those whose outcome is known."""
    outcome, subject = outcome_values(process, lives), _NOUNS[process.table][1]
    event, missing = (outcome == 1) & (not process.distribution.numeric), np.isnan(outcome)
    left_out = {f"{subject} without a value of {process.outcome}": int(np.count_nonzero(missing))}
    tally = Tally("yes answers", subject, left_out=left_out, outcome=process.outcome)
    return replace(segments, event=event, outcome=outcome).take(np.flatnonzero(~missing)), tally


def check_column(process: Outcome, lives: Lives) -> Iterator[str]:
    histories, values = lives.histories, outcome_column(process, lives)
    if values is None:
        hint = suggest(process.outcome, table_columns(histories, process.table))
        if process.outcome in (*lives.of_women, *lives.of_children):
            other = "child" if process.table == "women" else "woman"
            hint = f'It describes a {other}: use type = "{other}_outcome".'
        raise InputError(f"{histories.sources[process.table]} has no column '{process.outcome}'. {hint}")
    if process.outcome in table_columns(histories, "changes"):
        raise InputError(f"'{process.outcome}' changes by date. Model it with type = \"transition\".")
    unsure = process.distribution.ordered and not process.categories and isinstance(values, pd.Categorical)
    if (
        unsure
        and len(process.labels) > 2
        and all(a < b and not a[:1].isdigit() for a, b in pairwise(process.labels))
    ):
        yield (
            f"The categories of '{process.outcome}' are taken in the order of the alphabet: "
            f"{' < '.join(process.labels)}. Give their true order, from the lowest up, as categories = [...]."
        )


def check_categories(process: Outcome, lives: Lives, segments: Segments) -> None:
    """Refuse a value that is in no category."""
    assert segments.outcome is not None
    source, nouns, labels = _source(process, lives), _NOUNS[process.table], process.labels
    if len(rows := segments.spell[segments.outcome < 0]):
        codes, seen = labelled(outcome_column(process, lives))
        raise InputError(
            f"{source} is {some(seen[own] for own in np.unique(codes[rows]))} for {counted(len(rows), *nouns)} "
            f"({lives.histories.where(process.table, rows)}), but its categories are {some(labels, 10)}. "
            "Add it to 'categories', or empty those cells."
        )


def check_none_empty(process: Outcome, lives: Lives, segments: Segments) -> None:
    """Refuse a category that nobody is in."""
    assert segments.outcome is not None
    source, nouns, labels = _source(process, lives), _NOUNS[process.table], process.labels
    empty = np.flatnonzero(np.bincount(segments.outcome.astype(int), minlength=len(labels)) == 0)
    if not len(empty):
        return
    values, used = outcome_values(process, lives), np.setdiff1d(np.arange(len(labels)), empty)
    if len(rows := np.flatnonzero(np.isin(values, empty))):
        cause = f"The process leaves out all {counted(len(rows), *nouns)} in it"
    else:
        beside = used[min(np.searchsorted(used, empty[0]), len(used) - 1)]
        cause, rows = f"No row has it, and the nearest is {labels[beside]}", np.flatnonzero(values == beside)
    listed = ", ".join(own if own.lstrip("-").isdigit() else f'"{own}"' for own in np.array(labels)[used])
    raise InputError(
        f"{source} has an empty category, {some(labels[own] for own in empty)}, which cannot be estimated. {cause} "
        f"({lives.histories.where(process.table, rows)}). List only those that occur, as categories = [{listed}]. "
        "If a value is a code for 'unknown', empty those cells."
    )


def doubtful_outcome(process: Outcome, segments: Segments) -> Iterable[str]:
    family = process.distribution
    return () if family.categorical else doubtful_column(process.outcome, segments.outcome, segments.woman)
