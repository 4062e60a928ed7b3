"""How siblings differ in each column of a formula, and what such differences cannot determine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfert.comparisons.siblings.sibships import Sibships
from bayesfert.episodes.coding import Coding, Column
from bayesfert.episodes.design import Design, NotANumber, build_design
from bayesfert.episodes.identification import collinear, column_name, worded
from bayesfert.errors import InputError, some
from bayesfert.histories.histories import Histories
from bayesfert.specification import ChildDeath
from bayesfert.specification.formula import Factor, term_name

#: Siblings' values that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 1e-12
_CALENDAR = ("mother_age", "birth_year", "year")
_REASON = "a sibling born a year later has a mother who is a year older"
_REMEDY = (
    "Keep one of them, which then carries the sum of both effects, or separate them in a multiprocess model."
)


@dataclass(frozen=True)
class PartCoding(Coding):
    """Some columns of a coding, under the names that they have in the whole."""

    kept: tuple[int, ...] = ()

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        every = Coding(self.formula, self.groups, self.flags).columns
        return tuple(every[index] for index in self.kept)


@dataclass(frozen=True)
class Contrasts:
    """The columns that vary within the informative sibships."""

    sibships: Sibships
    coding: PartCoding
    #: Each child's row less that of the eldest. Unlike a row less the mean, it is sparse and exact.
    differences: sparse.csr_array
    #: Each child's group in the factors that have groups; -1 where it has none.
    groups: dict[Factor, np.ndarray]
    #: The terms that are the same for all children of any mother.
    absorbed: list[str]
    #: Columns of the other terms that happen to vary in no informative sibship.
    idle: list[Column]

    @cached_property
    def gram(self) -> np.ndarray:
        """The cross-product of the columns about their means in each sibship."""
        sibships, rows = self.sibships, len(self.sibships.child)
        weights = sibships.sizes[sibships.number] ** -0.5
        sums = sparse.csr_array((weights, np.arange(rows), sibships.offsets)) @ self.differences
        return (self.differences.T @ self.differences - sums.T @ sums).toarray()


def find_contrasts(
    coding: Coding, sibships: Sibships, informative: Sibships, histories: Histories
) -> Contrasts:
    varying = {f for f in coding.formula.factors if varies(f.x.evaluate(sibships.variables), sibships)}
    _check_child_age(coding, varying)
    try:
        design = build_design(coding, len(informative.child), informative.variables)
    except NotANumber as fault:
        raise InputError(
            f"{fault} for some rows of {histories.sources['births']} "
            f"({histories.where('births', informative.child[fault.rows])}). Look for a division by zero, or "
            "the logarithm of zero, and change the term."
        ) from None
    matrix = _sparse_matrix(design)
    differences = matrix - matrix[informative.eldest]
    moves = _largest(differences) > _ROUNDING * _largest(matrix)
    could = np.array([any(f in varying for f, _ in column.block.factors) for column in coding.columns])
    kept = np.flatnonzero(could & moves)
    return Contrasts(
        informative,
        PartCoding(coding.formula, coding.groups, coding.flags, tuple(kept)),
        differences[:, kept],
        {f: codes[design.pattern] for f, codes in design.codes.items() if f.kind != "slopes"},
        list(dict.fromkeys(coding.columns[index].term for index in np.flatnonzero(~could))),
        [coding.columns[index] for index in np.flatnonzero(could & ~moves)],
    )


def varies(values: Any, sibships: Sibships) -> bool:
    """Whether some child's value is not that of its eldest sibling."""
    own = np.asarray(values.codes if isinstance(values, pd.Categorical) else values, dtype=float)
    return not np.allclose(own, own[sibships.eldest], rtol=_ROUNDING, atol=1e-9, equal_nan=True)


def _check_child_age(coding: Coding, varying: set[Factor]) -> None:
    for term in coding.formula.terms:
        if any("child_age" in factor.x.variables for factor in term) and varying & set(term):
            raise InputError(
                f"The term '{term_name(term)}' lets an effect change with the child's age, but a sibling "
                "model sees only whether each child died. Remove the term, or compare the ages by fitting "
                "with several values of 'until'."
            )


def _sparse_matrix(design: Design) -> sparse.csr_array:
    rows, width = len(design), design.width
    values = np.column_stack([np.ones(rows), design.values])
    places = design.pattern[:, None].astype(np.int64) * width + np.arange(width)
    parts = (values.ravel(), places.ravel(), np.arange(rows + 1) * width)
    return sparse.csr_array(parts, shape=(rows, design.table.shape[0])) @ design.table


def _largest(matrix: sparse.csr_array) -> np.ndarray:
    """The largest absolute value in each column."""
    largest = np.zeros(matrix.shape[1])
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return largest


def check_contrasts(contrasts: Contrasts, histories: Histories, conditional: bool, deaths: bool) -> list[str]:
    """Refuse what cannot be estimated, and return warnings."""
    columns = contrasts.coding.columns
    if not columns:
        raise InputError(
            "No term of the formula differs between the children of an informative sibship, so a sibling "
            "model has nothing to estimate. Add one that does, such as C(order) or sex."
        )
    calendar = _calendar_variables(contrasts, histories)
    if found := collinear(contrasts.gram):
        index, partners = found
        raise InputError(_collinearity(contrasts, columns[index], [columns[i] for i in partners], calendar))
    warnings = []
    if len(both := used_variables(calendar, columns)) > 1:
        warnings.append(
            f"A sibling model cannot separate {' from '.join(both[:2])}: {_REASON}. Only the grouping, "
            "rounding or shape of their terms lets this one be fitted, so their estimates can be far off, "
            f"even in sign, however narrow the intervals. {_REMEDY}"
        )
    if deaths and used_variables(["previous_child_dead"], columns):
        warnings.append(
            "previous_child_dead is itself a sibling's outcome. Within mothers that pulls its estimate far "
            "below the truth, and can distort the others. Estimate it in a multiprocess model."
        )
    if contrasts.idle:
        warnings.append(
            f"There is no estimate for {some(map(column_name, contrasts.idle), 20)}: no informative sibship "
            "has children who differ in it. Merge such a group with another, or remove the term."
        )
    return [*warnings, *(_one_sided(contrasts) if conditional else ())]


def _calendar_variables(contrasts: Contrasts, histories: Histories) -> list[str]:
    """The variables that advance with the date of birth, such as a user's own column for the father's age."""
    sibships, names = contrasts.sibships, []
    born = histories.births["birth_date"].to_numpy(float)[sibships.child]
    for name, values in sibships.variables.items():
        if name in ChildDeath.own_variables or name in ChildDeath.own_clocks:
            names += [name] * (name in _CALENDAR)
        elif values.dtype == float and varies(values, sibships):
            # Completed years are less than one year from exact ones.
            gap = values - born
            names += [name] * bool(np.abs(gap - gap[sibships.eldest]).max() <= 1)
    return sorted(names, key=lambda name: name != "mother_age")


def used_variables(variables: list[str], columns: Iterable[Column]) -> list[str]:
    used = {name for column in columns for factor, _ in column.block.factors for name in factor.x.variables}
    return [name for name in variables if name in used]


def _collinearity(contrasts: Contrasts, column: Column, partners: list[Column], calendar: list[str]) -> str:
    involved = [*partners, column]
    for factor, full in (pair for own in involved for pair in own.block.factors):
        if full or factor not in contrasts.coding.groups:
            continue
        groups, group = contrasts.coding.groups[factor], contrasts.groups[factor]
        if varies(group, contrasts.sibships) and not varies(group == groups.reference, contrasts.sibships):
            return (
                "No informative sibship compares the reference group "
                f"{worded([factor], groups.labels[groups.reference])} "
                f"of '{factor.name}' with another. Choose another reference with ref=, or merge groups."
            )
    if len(both := used_variables(calendar, involved)) > 1:
        return f"{' and '.join(both[:2])} are exactly collinear within mothers: {_REASON}. {_REMEDY}"
    if all(full for _, full in column.block.factors):
        return (
            f"The groups of '{column.term}' need a reference within mothers. Give the formula its intercept."
        )
    return (
        f"The terms {', '.join(dict.fromkeys(own.term for own in involved))} are collinear within mothers: "
        f"between siblings, {column_name(column)} follows exactly from "
        f"{some(map(column_name, partners), 8)}. Remove one of them, or merge groups."
    )


def _one_sided(contrasts: Contrasts) -> Iterator[str]:
    """Warn of each group whose children always, or never, fare worse than their siblings outside it."""
    coding = contrasts.coding
    alone = (column.block.factors[0][0] for column in coding.columns if len(column.block.factors) == 1)
    for factor in dict.fromkeys(factor for factor in alone if factor in contrasts.groups):
        labels = coding.groups[factor].labels if factor in coding.groups else ("no", "yes")
        if bound := [
            worded([factor], labels[group]) for group in _groups_at_a_limit(contrasts, factor, len(labels))
        ]:
            yield (
                f"Every comparison of siblings points the same way for the group {some(bound)} of "
                f"'{factor.name}'. The data only bound its estimate, which rests on the prior or, with mle, "
                "does not exist. Merge it with another group."
            )


def _groups_at_a_limit(contrasts: Contrasts, factor: Factor, count: int) -> np.ndarray:
    """The groups with as few or as many events as the sibships' totals allow."""
    sibships, group = contrasts.sibships, contrasts.groups[factor] + 1
    cells, members = np.unique(sibships.number * (count + 1) + group, return_counts=True)
    sibship, cell_group = np.divmod(cells, count + 1)
    events = sibships.totals(sibships.outcome)[sibship]
    fewest = np.bincount(cell_group, np.maximum(events - (sibships.sizes[sibship] - members), 0), count + 1)
    most = np.bincount(cell_group, np.minimum(events, members), count + 1)
    seen = np.bincount(group, sibships.outcome, count + 1)
    return np.flatnonzero(((fewest < most) & ((seen == fewest) | (seen == most)))[1:])
