"""Which columns a formula has, given the groups that occur in the data, and what they are called."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, suggest
from bayesfert.expressions import as_numbers
from bayesfert.limits import MOST_COLUMNS, MOST_GROUPS
from bayesfert.specification.formula import Factor, Formula, Term, term_name
from bayesfert.years import TIME_TOLERANCE


@dataclass(frozen=True)
class Groups:
    """The groups of a factor, by their labels, and the position of the reference among them: -1 if they are pooled."""

    labels: tuple[str, ...]
    reference: int = 0


class Block(NamedTuple):
    """Columns of one term: the factors multiplied, each with its reference group or without."""

    term: Term
    factors: tuple[tuple[Factor, bool], ...]


class Column(NamedTuple):
    term: str
    level: str
    reference: str
    block: Block


@dataclass(frozen=True)
class Coding:
    """A formula with the groups of its factors. A factor without groups is a number, a yes/no or slopes."""

    formula: Formula
    groups: Mapping[Factor, Groups]
    flags: frozenset[Factor] = frozenset()

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        blocks, count = [], 0
        for block in _blocks(self.formula, self.groups):
            count += math.prod(len(self.levels(factor, full)) for factor, full in block.factors)
            if count > MOST_COLUMNS:
                raise InputError(
                    f"The formula has more than {MOST_COLUMNS:,} coefficients, counting up to "
                    f"'{term_name(block.term)}'. Use fewer groups."
                )
            blocks.append(block)
        return tuple(blocks)

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        columns: list[Column] = []
        for block in self.blocks:
            levels = [self.levels(factor, full) for factor, full in block.factors]
            name = term_name(tuple(factor for factor, _ in block.factors))
            reference = ":".join(
                self.groups[factor].labels[self.groups[factor].reference]
                for factor, full in block.factors
                if factor in self.groups and not full and factor.kind != "pooled"
            )
            columns += [
                Column(name, ":".join(filter(None, cell)), reference, block) for cell in product(*levels)
            ]
        names = pd.Index([column[:2] for column in columns])
        if names.has_duplicates:
            term, level = names[names.duplicated()][0]
            raise InputError(
                f"Two terms are both called '{term}'{level and f' ({level})'}. Remove one of them."
            )
        return tuple(columns)

    def to_json(self) -> list[Any]:
        """For each factor its labels and the reference's position, or else whether it is a yes/no."""
        return [
            [list(self.groups[f].labels), self.groups[f].reference] if f in self.groups else f in self.flags
            for f in self.formula.factors
        ]

    @classmethod
    def from_json(cls, formula: Formula, stored: Sequence[Any]) -> Coding:
        pairs = list(zip(formula.factors, stored, strict=True))
        groups = {f: Groups(tuple(own[0]), own[1]) for f, own in pairs if not isinstance(own, bool)}
        return cls(formula, groups, frozenset(f for f, own in pairs if own is True))

    def levels(self, factor: Factor, full: bool) -> Sequence[str]:
        if factor in self.groups:
            groups = self.groups[factor]
            return [label for index, label in enumerate(groups.labels) if full or index != groups.reference]
        if factor.powers:
            return [f"power {number_label(power, 4)}" for power in factor.powers]
        if factor.kind == "spline":
            return [f"at {number_label(knot, 4)}" for knot in factor.free_knots]
        return piece_labels(factor.knots) if factor.kind == "slopes" else [""]


def learn_coding(
    formula: Formula,
    values_of: Callable[[Factor], Any],
    groups_of: Callable[[Factor, Any], Groups] | None = None,
) -> Coding:
    """Find the groups of each factor among the values that it takes, or by ``groups_of``."""
    groups, flags = {}, set()
    for factor in formula.factors:
        if factor.stepped:
            reference = 0 if factor.ref is None else int(piece_of(factor, np.float64(factor.ref)))
            groups[factor] = Groups(tuple(piece_labels(factor.knots)), reference)
        elif factor.kind == "pooled":
            values = values_of(factor)
            groups[factor] = (
                groups_of(factor, values) if groups_of else Groups(labels_present(factor, values), -1)
            )
        elif factor.kind in ("C", "plain"):
            values = values_of(factor)
            if factor.kind == "C" or isinstance(values, pd.Categorical):
                groups[factor] = (groups_of or _learn_groups)(factor, values)
            elif values.dtype == bool:
                flags.add(factor)
    return Coding(formula, groups, frozenset(flags))


def piece_of(factor: Factor, values: Any) -> np.ndarray:
    """The piece between the knots that holds each value. A value on a knot goes to the upper one."""
    return np.searchsorted(np.array(factor.knots) - TIME_TOLERANCE, as_numbers(values, factor.name))


def piece_labels(knots: Sequence[float]) -> list[str]:
    names = [number_label(knot, 4) for knot in knots]
    if len(set(names)) < len(names):
        names = [number_label(knot) for knot in knots]
    dash = " to " if knots[0] < 0 else "-"
    return [f"<{names[0]}", *(f"{low}{dash}{high}" for low, high in pairwise(names)), f"{names[-1]}+"]


def piece_words(knots: Sequence[float]) -> dict[str, str]:
    """Each piece as a message words it, by its label."""
    cuts = [typed_label(knot) for knot in knots]
    inner = (f"from {low} to {high}" for low, high in pairwise(cuts))
    return dict(zip(piece_labels(knots), [f"under {cuts[0]}", *inner, f"{cuts[-1]} or more"], strict=True))


def typed_label(value: float) -> str:
    """A number as a model file would have it, so that a month is 1/12."""
    endless = math.isfinite(value) and abs(12 * value - round(12 * value)) < 1e-7 and round(12 * value) % 3
    return f"{round(12 * value)}/12" if endless else number_label(value, 6)


def number_label(value: float, decimals: int = 8) -> str:
    return np.format_float_positional(round(value, decimals) + 0.0, trim="-")


def as_groups(factor: Factor, values: Any) -> pd.Categorical:
    """The values of a ``C(...)`` or of a text column, labelled as results will show them."""
    if isinstance(values, pd.Categorical) and factor.top is None:
        return values.rename_categories([str(label) for label in values.categories])
    if not isinstance(values, pd.Categorical) and values.dtype == bool:
        return pd.Categorical.from_codes(values.astype(np.int8), ["no", "yes"])
    numbers = np.round(as_numbers(values, factor.name), 8)
    codes, seen = pd.factorize(numbers if factor.top is None else np.minimum(numbers, factor.top), sort=True)
    _check_count(factor, len(seen))
    return pd.Categorical.from_codes(codes, [group_label(factor, value) for value in seen])


def group_label(factor: Factor, value: float | str) -> str:
    if isinstance(value, str):
        return value
    pooled = factor.top is not None and value >= factor.top
    return f"{number_label(factor.top or 0)}+" if pooled else number_label(value)


def labels_present(factor: Factor, values: Any) -> tuple[str, ...]:
    grouped = as_groups(factor, values)
    present = np.bincount(grouped.codes.astype(int) + 1, minlength=len(grouped.categories) + 1)[1:] > 0
    _check_count(factor, int(present.sum()))
    return tuple(grouped.categories[present])


def _learn_groups(factor: Factor, values: Any) -> Groups:
    labels = labels_present(factor, values)
    if factor.ref is None:
        return Groups(labels)
    reference = group_label(factor, factor.ref)
    if reference not in labels:
        raise InputError(f"'{factor.name}' has no group '{reference}' at risk. {suggest(reference, labels)}")
    return Groups(labels, labels.index(reference))


def _check_count(factor: Factor, count: int) -> None:
    if count > MOST_GROUPS:
        raise InputError(
            f"'{factor.name}' has {count:,} different values, too many for groups (at most {MOST_GROUPS}). "
            "An id cannot be a covariate. If it is a number, remove any text from the column, and use it "
            "as it is or in steps(...)."
        )


def _blocks(formula: Formula, groups: Mapping[Factor, Groups]) -> Iterator[Block]:
    """Code each term so that it spans its cells, less what earlier terms span already.

    With all its groups, a factor spans the constant and its contrasts. A term therefore spans one product
    of contrasts for each subset of its grouped factors. The new ones are merged back where they can be.
    """
    spanned: set[frozenset[Factor]] = set()
    for term in formula.terms:
        grouped = [factor for factor in term if factor in groups and factor.kind != "pooled"]
        pieces: list[dict[Factor, bool]] = []
        for size in range(len(grouped) + 1):
            for subset in combinations(grouped, size):
                factors = [factor for factor in term if factor in subset or factor not in grouped]
                if frozenset(factors) not in spanned:
                    spanned.add(frozenset(factors))
                    _absorb(pieces, dict.fromkeys(factors, False))
        yield from (Block(term, tuple(piece.items())) for piece in pieces)


def _absorb(pieces: list[dict[Factor, bool]], piece: dict[Factor, bool]) -> None:
    for smaller in pieces:
        extra = [factor for factor in piece if factor not in smaller]
        if len(extra) == 1 and not piece[extra[0]] and smaller.items() <= piece.items():
            pieces.remove(smaller)
            return _absorb(pieces, piece | {extra[0]: True})
    pieces.append(piece)
    return None
