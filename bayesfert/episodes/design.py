"""A design matrix, stored so that its size hardly depends on its number of columns.

Rows in the same groups, and in the same pieces of all slopes, share a *pattern*. Within a pattern the
linear predictor is linear in a few *values* (the numbers and clocks, and their products), with
coefficients that one sparse product works out for all patterns. A row is a pattern's number and its values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfert.episodes.arrays import distinct_rows, expand
from bayesfert.episodes.coding import Coding, as_groups, piece_of
from bayesfert.errors import InputError, some
from bayesfert.expressions import Expression, as_numbers
from bayesfert.limits import check_memory
from bayesfert.specification.formula import Factor

#: A product of expressions, in the order of their texts. The empty one is the constant.
Monomial = tuple[Expression, ...]

LOG_LAG, LOG_REACH = 1.0, 3**0.5


class NotANumber(InputError):
    """A term has no finite value on some rows, which the caller can name to the user."""

    def __init__(self, text: str, rows: np.ndarray) -> None:
        super().__init__(f"'{text}' is not a finite number")
        self.rows = rows


@dataclass(frozen=True)
class Design:
    """The predictor of row ``i`` is ``c[0] + c[1:] @ values[i]``, where ``c`` belongs to its pattern."""

    pattern: np.ndarray
    #: Shape (rows, values). Where clocks run, the values are those in the middle of the row's episode.
    values: np.ndarray
    #: Shape (rows, moving values): half of the change over the episode in the first of the values.
    changes: np.ndarray
    #: Shape (patterns * (1 + values), columns): from the coefficients to each pattern's ``c``.
    table: sparse.csr_array
    #: The group of each pattern in each factor that has groups, pieces or a yes/no; -1 where it has none.
    codes: Mapping[Factor, np.ndarray]
    #: log(stop / start) of each episode, where the predictor is linear in log time and not in time. The values
    #: then stand ``min(log_span / 2, LOG_LAG)`` before the end, and the changes are those over
    #: ``min(log_span / 2, LOG_REACH)``, both in log time. That keeps their mean and spread about right.
    log_span: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def width(self) -> int:
        return self.values.shape[1] + 1

    @property
    def patterns(self) -> int:
        return self.table.shape[0] // self.width

    def take(self, rows: np.ndarray) -> Design:
        span = None if self.log_span is None else self.log_span[rows]
        return replace(
            self,
            pattern=self.pattern[rows],
            values=self.values[rows],
            changes=self.changes[rows],
            log_span=span,
        )

    def distinct(self) -> tuple[Design, np.ndarray]:
        """The distinct rows, and the position of each row among them."""
        keys = [self.pattern, *self.values.T, *self.changes.T]
        number, first = distinct_rows(keys if self.log_span is None else [*keys, self.log_span], len(self))
        return self.take(first), number

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        own = (self.table @ coefficients).reshape(-1, self.width)
        predictor = own[:, 0][self.pattern]
        for index, values in enumerate(self.values.T, 1):
            predictor += own[:, index][self.pattern] * values
        return predictor

    def half_change(self, coefficients: np.ndarray) -> np.ndarray:
        """Half of the predictor's change over each row's episode."""
        own = (self.table @ coefficients).reshape(-1, self.width)
        return (own[self.pattern, 1 : 1 + self.changes.shape[1]] * self.changes).sum(axis=1)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows: ``X.T @ weights``."""
        sums = [self._by_pattern(weights), *(self._by_pattern(weights * values) for values in self.values.T)]
        return self.table.T @ np.column_stack(sums).ravel()

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """``X.T @ diag(weights) @ X``, averaged along each episode."""
        gram = np.zeros((self.table.shape[1],) * 2)
        for i, left in enumerate(self._tables):
            weighted = weights * self.values[:, i - 1] if i else weights
            for j, right in enumerate(self._tables[: i + 1]):
                moment = weighted * self.values[:, j - 1] if j else weighted
                if j and i <= self.changes.shape[1]:
                    moment += weights * self.changes[:, i - 1] * self.changes[:, j - 1] / 3
                scaled = right.data * np.repeat(self._by_pattern(moment), np.diff(right.indptr))
                block = (
                    left.T @ sparse.csr_array((scaled, right.indices, right.indptr), right.shape)
                ).toarray()
                gram += block if i == j else block + block.T
        return gram

    def matrix(self, *, changes: bool = False) -> np.ndarray:
        """The dense design matrix, or that of its half changes."""
        unit = np.eye(self.table.shape[1])
        columns = [self.half_change(column) if changes else self.predict(column) for column in unit]
        return np.column_stack(columns) if columns else np.zeros((len(self), 0))

    @cached_property
    def _tables(self) -> list[sparse.csr_array]:
        return [self.table[index :: self.width] for index in range(self.width)]

    def _by_pattern(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.pattern, weights, minlength=self.patterns)


def build_design(
    coding: Coding,
    size: int,
    variables: Mapping[str, Any],
    *,
    pieces: Mapping[str, np.ndarray] | None = None,
    ends: Mapping[str, np.ndarray] | None = None,
) -> Design:
    """The design of ``size`` rows.

    ``pieces`` gives other readings of the clocks by which to choose their pieces, for rows that lie on a
    cut. ``ends`` gives their readings at the end of each episode, where the predictor moves along it.
    """
    codes: dict[Factor, np.ndarray] = {}
    absent: dict[Expression, np.ndarray] = {}
    for factor in coding.formula.factors:
        absent |= dict.fromkeys((factor.x, *factor.numbers), _absent(factor.x, variables))
        code = _code(coding, factor, {**variables, **(pieces or {})}, absent[factor.x])
        if code is not None:
            codes[factor] = np.where(absent[factor.x], -1, code)
    pattern, first = distinct_rows(codes.values(), size)
    codes = {factor: code[first] for factor, code in codes.items()}
    entries = _entries(coding, codes, len(first))

    def moves(monomial: Monomial) -> bool:
        return any(x.variables & set(ends or ()) for x in monomial)

    monomials = sorted(dict.fromkeys(entry[0] for entry in entries if entry[0]), key=moves, reverse=True)
    check_memory(16 * size * len(monomials), "The formula's numbers", "Use fewer products of numbers.")
    values = np.empty((size, len(monomials)))
    changes = np.empty((size, sum(map(moves, monomials))))
    for index, monomial in enumerate(monomials):
        values[:, index] = _value(monomial, variables, absent)
        if moves(monomial):
            changes[:, index] = _value(monomial, {**variables, **(ends or {})}, absent) - values[:, index]
    position = {monomial: index for index, monomial in enumerate([(), *monomials])}
    rows = [patterns * len(position) + position[monomial] for monomial, patterns, _, _ in entries]
    columns, data = ([entry[part] for entry in entries] for part in (2, 3))
    none = [np.zeros(0, dtype=np.int64)]
    table = sparse.csr_array(
        (np.concatenate([np.zeros(0), *data]), (np.concatenate(none + rows), np.concatenate(none + columns))),
        shape=(len(first) * len(position), len(coding.columns)),
    )
    return Design(pattern.astype(np.int32), values, changes, table, codes)


def _absent(x: Expression, variables: Mapping[str, Any]) -> np.ndarray:
    """Where a variable that the expression needs does not exist, or is missing and has a term for that."""
    absent = np.zeros(1, dtype=bool)
    for name in x.variables:
        if variables[name].dtype == float:
            absent = absent | np.isnan(variables[name])
        elif f"missing({name})" in variables:
            absent = absent | pd.isna(variables[name])
    return absent


def _code(
    coding: Coding, factor: Factor, variables: Mapping[str, Any], absent: np.ndarray
) -> np.ndarray | None:
    if factor in coding.flags:
        return np.asarray(factor.x.evaluate(variables), dtype=np.int8)
    if factor not in coding.groups and factor.kind != "slopes":
        return None
    values = factor.x.evaluate(variables)
    if not isinstance(values, pd.Categorical):
        _check_finite(factor.name, np.where(absent, 0, values))
    if factor.knots:
        return piece_of(factor, values)
    if factor.name == "order" and factor.top is None and not isinstance(values, pd.Categorical):
        # A simulated woman can have more children than any in the data. She keeps the top order's rate.
        values = np.minimum(
            values, max(int(label) for label in coding.groups[factor].labels if label.isdigit())
        )
    grouped = as_groups(factor, values)
    code = np.append(pd.Index(coding.groups[factor].labels).get_indexer(grouped.categories), -1)[
        grouped.codes
    ]
    if (unknown := (code < 0) & ~absent).any():
        raise InputError(
            f"'{factor.name}' has no coefficient for {some(grouped[unknown].unique())}. "
            f"Its groups are: {some(coding.groups[factor].labels, 20)}."
        )
    return code


def _value(
    monomial: Monomial, variables: Mapping[str, Any], absent: Mapping[Expression, np.ndarray]
) -> np.ndarray:
    result = np.ones(1)
    for x, power in Counter(monomial).items():
        values = np.where(absent[x], 0, as_numbers(x.evaluate(variables), x.text))
        _check_finite(x.text, values)
        result = result * values**power
    return result


def _check_finite(text: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise NotANumber(text, np.flatnonzero(~np.isfinite(values)))


def factor_parts(coding: Coding, factor: Factor, full: bool) -> list[tuple[Monomial, np.ndarray]]:
    """The factor's columns as a sum of monomials times tables, with a row for each code and a last for -1."""
    if factor in coding.groups:
        groups = coding.groups[factor]
        table = np.eye(len(groups.labels) + 1)[:, :-1]
        return [((), table if full or groups.reference < 0 else np.delete(table, groups.reference, axis=1))]
    if factor in coding.flags:
        return [((), np.array([[0.0], [1.0], [0.0]]))]
    if factor.kind != "slopes":
        return [((x,), row[None]) for x, row in zip(factor.numbers, np.eye(len(factor.numbers)), strict=True)]
    # Column k is x clipped to piece k, less the same at the reference, where the whole term is zero.
    lower, upper = np.array([-np.inf, *factor.knots]), np.array([*factor.knots, np.inf])
    piece, column = np.indices((len(lower),) * 2)
    fixed = np.select([column < piece, column > piece], [upper[column], lower[column]])
    fixed -= np.clip(float(factor.ref or 0), lower, upper)
    return [((), np.vstack([fixed, np.zeros(len(lower))])), ((factor.x,), np.eye(len(lower) + 1)[:, :-1])]


def _entries(
    coding: Coding, codes: Mapping[Factor, np.ndarray], patterns: int
) -> list[tuple[Monomial, np.ndarray, np.ndarray, np.ndarray]]:
    """The table's entries by monomial: patterns, columns and values."""
    entries, offset = [], 0
    for block in coding.blocks:
        width = 1
        for choice in product(*(factor_parts(coding, factor, full) for factor, full in block.factors)):
            rows, columns, data = np.arange(patterns), np.zeros(patterns, dtype=np.int64), np.ones(patterns)
            for (factor, _), (_, table) in zip(block.factors, choice, strict=True):
                code = codes[factor][rows] % len(table) if factor in codes else np.zeros(len(rows), dtype=int)
                filled_rows, filled_columns = np.nonzero(table)
                owner, repeat = expand(np.count_nonzero(table, axis=1)[code])
                column = filled_columns[np.searchsorted(filled_rows, code[owner]) + repeat]
                rows, columns = rows[owner], columns[owner] * table.shape[1] + column
                data = data[owner] * table[code[owner], column]
            width = int(np.prod([table.shape[1] for _, table in choice]))
            monomial = tuple(sorted((x for part, _ in choice for x in part), key=lambda x: x.text))
            entries.append((monomial, rows, offset + columns, data))
        offset += width
    return entries
