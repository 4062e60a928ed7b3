"""Refuse coefficients that the data cannot determine, and warn of those that it barely can."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesfert.episodes.coding import Coding, Column, piece_words
from bayesfert.episodes.design import Design
from bayesfert.errors import InputError, counted, some
from bayesfert.specification.formula import Factor

#: A column counts as collinear when the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-9
#: The cells that a message names.
_SHOWN = 3
#: A design, with the exposure and the events of each of its rows.
Totals = tuple[Design, np.ndarray, np.ndarray]


def column_name(column: Column) -> str:
    factors = [factor for factor, _ in column.block.factors]
    parts = column.level.split(":") if len(factors) > 1 else [column.level]
    level = ", ".join(worded(factors, part) for part in parts)
    return f"{column.term} ({level})" if level else column.term


def worded(factors: Sequence[Factor], label: str) -> str:
    """A label of one of these factors, in words if it is that of a piece."""
    pieces = (piece_words(factor.knots) for factor in factors if factor.knots)
    return next((own[label] for own in pieces if label in own), label)


class Cells(NamedTuple):
    """The groups of one term, with an axis for each of its factors."""

    factors: Sequence[Factor]
    labels: Sequence[Sequence[str]]
    exposure: np.ndarray
    events: np.ndarray

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    def where(self, chosen: np.ndarray) -> str:
        """Some cells in words: ``where age is under 20 and sex is male``."""
        each = [
            " and ".join(
                f"{factor.name} is {worded([factor], labels[place])}"
                for factor, labels, place in zip(self.factors, self.labels, cell, strict=True)
            )
            for cell in np.argwhere(chosen)[:_SHOWN]
        ]
        others = int(chosen.sum()) - len(each)
        return f"where {', or where '.join(each)}" + f", or in {counted(others, 'other group')}" * bool(
            others
        )


def term_cells(coding: Coding, parts: Sequence[Totals]) -> Iterator[Cells]:
    """Those of each term that has groups."""
    for term in coding.formula.terms:
        factors = [f for f in term if f in coding.groups or f in coding.flags or f.kind == "slopes"]
        if not factors or term in coding.formula.shrunk:
            continue
        labels = [("no", "yes") if f in coding.flags else coding.levels(f, True) for f in factors]
        shape = tuple(map(len, labels))
        totals = np.zeros((2, *shape))
        for design, *weights in parts:
            codes = np.array([design.codes[factor] for factor in factors])
            known = codes.min(axis=0) >= 0
            for total, weight in zip(totals, weights, strict=True):
                np.add.at(
                    total, tuple(codes[:, known]), np.bincount(design.pattern, weight, len(known))[known]
                )
        yield Cells(factors, labels, *totals)


def check_groups(coding: Coding, parts: Sequence[Totals], events: str | None) -> list[str]:
    """Check each cell of each term. Returns warnings."""
    warnings = []
    empty_cells: set[object] = set()
    for cells in term_cells(coding, parts):
        factors, name, empty = cells.factors, cells.name, cells.exposure == 0
        if len(factors) == 1 and empty.any():
            raise InputError(
                f"Nobody is at risk {cells.where(empty)}. Such a group has no estimate. "
                + ("Remove or move the cut." if factors[0].knots else "Remove the term.")
            )
        if empty.shape == (1,):
            raise InputError(f"'{name}' is '{cells.labels[0][0]}' for all who are at risk. Remove the term.")
        barren = (cells.events == 0) & ~empty
        if events and barren.any() and not empty_cells & set(factors):
            empty_cells |= set(factors)
            warnings.append(
                f"There are no {events} {cells.where(barren)}. The data only bound such a group's "
                "estimate, which rests on the prior or, with mle, does not exist. Merge it with another group."
            )
    return warnings


def mean_gram(parts: Sequence[Totals]) -> np.ndarray:
    """The mean cross-product of the columns over the exposure."""
    total = sum(exposure.sum() for _, exposure, _ in parts)
    return np.sum([design.gram(exposure) for design, exposure, _ in parts], axis=0) / total


def undetermined(columns: Sequence[Column], gram: np.ndarray) -> list[Column]:
    """The first column that is zero or follows from earlier ones, and then those. Empty if there is none."""
    # Its prior determines a smooth or pooled coefficient, even one that the data do not. An offset's is given.
    held = [any(f.kind in ("smooth", "pooled", "offset") for f in column.block.term) for column in columns]
    gram = gram + np.diag(1e-3 * np.maximum(np.diag(gram), 1) * held)
    if (zero := np.diag(gram) <= 0).any():
        return [columns[int(zero.argmax())]]
    return [columns[i] for i in (found[0], *found[1])] if (found := collinear(gram)) else []


def check_rank(columns: Sequence[Column], gram: np.ndarray) -> None:
    """Refuse a design, given by its cross-product, in which a column follows from the earlier ones."""
    match undetermined(columns, gram):
        case [column]:
            raise InputError(
                f"'{column_name(column)}' is zero for all who are at risk: it has no exposure, and so no "
                "estimate. Merge groups, or remove the term."
            )
        case [column, *partners]:
            terms = dict.fromkeys(own.term for own in (*partners, column))
            raise InputError(
                f"The terms {', '.join(terms)} are collinear: {column_name(column)} follows exactly from "
                f"{some(map(column_name, partners), 8)}. Remove one of them, or merge groups."
            )


def collinear(gram: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The first column that is a combination of earlier ones, and those that take part."""
    scale = np.sqrt(np.diag(gram))
    unit = gram / np.outer(scale, scale)
    left = unit.copy()
    # What the first column, as a rule the constant, leaves of each: a date varies little around its mean.
    spread = np.maximum(1 - unit[0] ** 2, 1e-4)
    for index in range(len(unit)):
        if left[index, index] < _COLLINEAR * spread[index] + 2e-13:
            weights = np.abs(np.linalg.solve(unit[:index, :index], unit[:index, index]))
            return index, np.flatnonzero(weights > 1e-5 * weights.max())
        left[index + 1 :, index + 1 :] -= (
            np.outer(left[index + 1 :, index], left[index + 1 :, index]) / left[index, index]
        )
    return None
