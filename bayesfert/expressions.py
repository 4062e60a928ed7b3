"""Arithmetic inside a formula, checked and then worked out here: nothing is handed to ``eval``."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, suggest
from bayesfert.life_terms import USAGES, Count, Entered, LifeTerm, LogHazard, Moment, read_call
from bayesfert.limits import MOST_GROUPS
from bayesfert.years import TIME_TOLERANCE as TOLERANCE

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
# Differences of dates carry rounding error, so that 24 months would otherwise be less than 2 years by chance.
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: lambda a, b: a < b - TOLERANCE,
    ast.LtE: lambda a, b: a <= b + TOLERANCE,
    ast.Gt: lambda a, b: a > b + TOLERANCE,
    ast.GtE: lambda a, b: a >= b - TOLERANCE,
    ast.Eq: lambda a, b: abs(a - b) <= TOLERANCE,
    ast.NotEq: lambda a, b: abs(a - b) > TOLERANCE,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.And: operator.and_,
    ast.BitOr: operator.or_,
    ast.Or: operator.or_,
}
#: name: (function, number of arguments, whether it is smooth)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, bool]] = {
    "I": (lambda x: x, 1, True),
    "log": (np.log, 1, True),
    "exp": (np.exp, 1, True),
    "sqrt": (np.sqrt, 1, True),
    "abs": (np.abs, 1, False),
    "floor": (lambda x: np.floor(x + TOLERANCE), 1, False),
    "min": (np.minimum, 2, False),
    "max": (np.maximum, 2, False),
}
FUNCTIONS = tuple(_FUNCTIONS)

_LONGEST = 2000
_TOO_DEEP = "A term is nested too deeply. Compute it as a column of the data."
_QUOTED = "_quoted_"


def parse_python(text: str) -> ast.expr:
    """Read the syntax of a term, with names in backticks as single names. Nothing is run."""
    if len(text) > _LONGEST:
        raise InputError(
            f"The term '{text[:40]}...' is longer than {_LONGEST:,} characters. Use fewer cuts (at most "
            f"{MOST_GROUPS - 1}), or compute it as a column of the data."
        )
    quoted = re.findall(r"`([^`]*)`", text)
    plain = re.sub(r"`([^`]*)`", lambda match: f"{_QUOTED}{quoted.index(match[1])}", text)
    try:
        tree = ast.parse(f"({plain})", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"'{text}' cannot be read. Check its brackets and commas.") from None
    names = {f"{_QUOTED}{index}": name for index, name in enumerate(quoted)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    try:
        return _Supplied().visit(tree)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None


class _Supplied(ast.NodeTransformer):
    """Turns ``lag(wage, 1)`` or ``since(marital)`` into a variable of that name, which the episodes supply."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="lag"), args=[ast.Name(id=name), years], keywords=[]):
                if 0 < (lag := constant(years)) < 100 and split_lag(name)[0] == name:
                    return ast.Name(f"lag({name}, {np.format_float_positional(lag, 10, trim='-')})")
            case ast.Call(func=ast.Name(id="lag")):
                pass
            case ast.Call(func=ast.Name(id="mean")):
                return _as_mean(node)
            case ast.Call(func=ast.Name(id=name)) if name in USAGES:
                node = ast.Call(node.func, [self.visit(own) for own in node.args], node.keywords)
                read_call(node, constant)
                names = [own.id for own in node.args if isinstance(own, ast.Name)]
                if name != "missing" and any(life_term(own) or split_lag(own)[1] for own in names):
                    raise InputError(f"'{ast.unparse(node)}' has the wrong arguments. Write {USAGES[name]}.")
                return ast.Name(ast.unparse(node))
            case _:
                return self.generic_visit(node)
        raise InputError(f"'{ast.unparse(node)}' has the wrong arguments. Write lag(NAME, YEARS).")


def _as_mean(call: ast.Call) -> ast.Name:
    match call:
        case ast.Call(args=[x], keywords=[ast.keyword(arg="by", value=ast.Name())]) if Expression.of(
            x
        ).variables:
            for node in ast.walk(call):
                if isinstance(node, ast.Name) and not node.id.isidentifier():
                    node.id = f"`{node.id}`"
            return ast.Name(ast.unparse(call))
    raise InputError(f"'{ast.unparse(call)}' has the wrong arguments. Write mean(NAME, by=COLUMN).")


def group_mean(name: str) -> tuple[Expression, str] | None:
    """What a variable such as ``mean(v133, by=cluster)`` is the mean of, and by which column."""
    match = re.fullmatch(r"mean\((.+), by=`?([^`]+)`?\)", name)
    return (Expression.of(parse_python(match[1])), match[2]) if match else None


def split_lag(name: str) -> tuple[str, float]:
    """The column behind a variable, and how many years back it is read."""
    match = re.fullmatch(r"lag\((.*), ([0-9.]+)\)", name)
    return (match[1], float(match[2])) if match else (name, 0.0)


@lru_cache(maxsize=1024)
def life_term(name: str) -> LifeTerm | None:
    """What a variable such as ``since(marital)`` stands for. None for any other variable."""
    kind, _, rest = name.partition("(")
    if kind not in USAGES or not rest.endswith(")"):
        return None
    if kind != "children":
        # The column's name stands without its backticks, so it cannot be parsed again.
        parts = re.fullmatch(r"""(.*?), ('.*'|".*"|[^,]*)\)""" if kind == "entered" else r"(.*)()\)", rest)
        name = f"{kind}(x, {parts[2]})" if parts else ""
    try:
        call = ast.parse(name, mode="eval").body
    except SyntaxError:
        return None
    assert isinstance(call, ast.Call)
    if kind != "children" and parts:
        call.args[0] = ast.Name(parts[1])
    return read_call(call, constant)


def columns_behind(name: str) -> tuple[str, ...]:
    """The names from which a variable is worked out: its own, unless it is a lag or a mean, or reads the timeline."""
    if mean := group_mean(name):
        return (*sorted(mean[0].variables), mean[1])
    match term := life_term(name):
        case None:
            return (split_lag(name)[0],)
        case Count():
            return tuple(own.column for own in term.columns)
        case Moment():
            return (term.x,)
        case Entered():
            return (term.column,)
        case LogHazard():
            return ()
    return columns_behind(term.variable)


@dataclass(frozen=True)
class Expression:
    """Names, literals, arithmetic and comparisons. Two with the same text are equal."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def of(cls, tree: ast.expr) -> Expression:
        try:
            _check(tree)
        except RecursionError:
            raise InputError(_TOO_DEEP) from None
        return cls(ast.unparse(tree), tree)

    @cached_property
    def variables(self) -> frozenset[str]:
        return _names(self.tree)

    @property
    def is_name(self) -> bool:
        return isinstance(self.tree, ast.Name)

    def degree(self, clocks: Collection[str]) -> float:
        """How it moves with the clocks: 0 not at all, 1 linearly, more if smoothly, infinity if not."""
        return _degree(self.tree, frozenset(clocks))

    def gaps(self, clocks: Collection[str]) -> list[Expression]:
        """For each comparison that moves with the clocks, its left side less its right."""
        comparisons = (node for node in ast.walk(self.tree) if isinstance(node, ast.Compare))
        pairs = (pair for node in comparisons for pair in pairwise([node.left, *node.comparators]))
        gaps = (Expression.of(ast.BinOp(left, ast.Sub(), right)) for left, right in pairs)
        return [gap for gap in gaps if gap.variables & set(clocks)]

    def surely(self, answer: bool, lacking: Collection[str]) -> Expression:
        """Whether a yes/no has this answer, whatever is missing. It reads ``missing(x)`` for each x in ``lacking``."""
        return Expression.of(_surely(self.tree, answer, frozenset(lacking)))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """An array of floats or booleans or, for the name of a text column, its ``pd.Categorical``."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)


def constant(tree: ast.expr) -> float:
    """The value of a number such as ``1/12``."""
    expression = Expression.of(tree)
    value = math.nan if expression.variables else expression.evaluate({})
    if isinstance(value, str) or not math.isfinite(value):
        raise InputError(f"'{expression.text}' stands where a number is needed.")
    return float(value)


def _check(node: ast.expr) -> None:
    match node:
        case ast.Name():
            return
        case ast.Constant(value=str() | float()):
            return
        case ast.Constant(value=int() as number) if abs(number) < 1e300:
            return
        case ast.BinOp(op=op) if type(op) in _ARITHMETIC or type(op) in _LOGIC:
            pass
        case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
            pass
        case ast.UnaryOp() | ast.BoolOp():
            pass
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
            if len(args) != _FUNCTIONS[name][1]:
                raise InputError(f"In '{ast.unparse(node)}', {name} takes {_FUNCTIONS[name][1]} argument(s).")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"In '{ast.unparse(node)}', write a power as **, not ^.")
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            raise InputError(f"In '{ast.unparse(node)}', compare each value by itself: x == 'a' or x == 'b'.")
        case _:
            raise InputError(
                f"'{ast.unparse(node)}' is not allowed. A formula is data, not code: inside a term it may "
                f"hold names, numbers, quoted text, arithmetic, comparisons and {', '.join(FUNCTIONS)}."
            )
    for child in _operands(node):
        _check(child)


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _names(node: ast.expr) -> frozenset[str]:
    if isinstance(node, ast.Name):
        return frozenset([node.id])
    return frozenset().union(*map(_names, _operands(node)))


def _degree(node: ast.expr, clocks: frozenset[str]) -> float:
    if isinstance(node, ast.Name):
        return float(node.id in clocks)
    match node:
        # The pieces of a cubic spline join smoothly.
        case ast.BinOp(ast.Call(ast.Name("max"), [x, ast.Constant(0)]), ast.Pow(), ast.Constant(3)):
            return 3 * _degree(x, clocks)
    inner = [_degree(child, clocks) for child in _operands(node)]
    if not any(inner):
        return 0
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()) | ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return max(inner)
        case ast.Call(func=ast.Name(id="I")):
            return inner[0]
        case ast.BinOp(op=ast.Mult()):
            return sum(inner)
        case ast.BinOp(op=ast.Div()) if not inner[1]:
            return inner[0]
        case ast.BinOp(op=ast.Div() | ast.Pow()):
            return max(2, *inner)
        case ast.Call(func=ast.Name(id=name)) if _FUNCTIONS[name][2]:
            return max(2, *inner)
    return math.inf


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else np.float64(node.value)  # type: ignore[arg-type]
    inner = [_evaluate(child, values) for child in _operands(node)]
    if isinstance(node, ast.Compare):
        pairs = zip(node.ops, inner, inner[1:], strict=False)
        return np.logical_and.reduce(np.broadcast_arrays(*(_compare(node, *pair) for pair in pairs)))
    numbers = [as_numbers(value, ast.unparse(node)) for value in inner]
    match node:
        case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](*numbers)
        case ast.Call(func=ast.Name(id="I")):
            return inner[0]
        case ast.Call(func=ast.Name(id=name)):
            return _FUNCTIONS[name][0](*numbers)
        case ast.UnaryOp(op=ast.USub()):
            return -numbers[0]
        case ast.UnaryOp(op=ast.UAdd()):
            return numbers[0]
    # "a > 1 & b > 2" reads as "a > (1 & b) > 2", which must not pass for what was meant.
    if any(not np.isin(value[~np.isnan(value)], (0, 1)).all() for value in numbers) or any(
        isinstance(child, ast.Constant) for child in _operands(node)
    ):
        raise InputError(
            f"'{ast.unparse(node)}' needs yes/no values. Put each comparison in brackets: (a > 1) & (b > 2)."
        )
    if isinstance(node, ast.UnaryOp):
        return numbers[0] == 0
    assert isinstance(node, ast.BinOp | ast.BoolOp)
    result = numbers[0] == 1
    for value in numbers[1:]:
        result = _LOGIC[type(node.op)](result, value == 1)
    return result


def _surely(node: ast.expr, answer: bool, lacking: frozenset[str]) -> ast.expr:
    """A no beside & decides, and so does a yes beside |. Any other part needs all of its values."""
    match node:
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return _surely(node.operand, not answer, lacking)
        case ast.Call(func=ast.Name(id="I")):
            return _surely(node.args[0], answer, lacking)
        case ast.BinOp(op=op) | ast.BoolOp(op=op) if type(op) in _LOGIC:
            every = (_LOGIC[type(op)] is operator.and_) == answer
            parts = [_surely(child, answer, lacking) for child in _operands(node)]
            return ast.BoolOp(ast.And() if every else ast.Or(), parts)
    known = [ast.UnaryOp(ast.Not(), ast.Name(f"missing({name})")) for name in sorted(_names(node) & lacking)]
    node = node if answer else ast.UnaryOp(ast.Not(), node)
    return ast.BoolOp(ast.And(), [node, *known]) if known else node


def _compare(node: ast.expr, op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(left, str):
        left, right = right, left
    if isinstance(left, pd.Categorical) and isinstance(right, str) and isinstance(op, ast.Eq | ast.NotEq):
        labels = [str(label) for label in left.categories]
        if right not in labels:
            raise InputError(
                f"In '{ast.unparse(node)}', there is no group '{right}'. {suggest(right, labels)}"
            )
        return (left.codes == labels.index(right)) == isinstance(op, ast.Eq)
    text = ast.unparse(node)
    return _COMPARISONS[type(op)](as_numbers(left, text), as_numbers(right, text))


def as_numbers(value: Any, text: str) -> np.ndarray:
    """The value as floats, or an error if it is text."""
    if isinstance(value, str | pd.Categorical):
        raise InputError(
            f"'{text}' uses text as a number. A text column can only stand alone, in C(...), "
            "or be compared with quoted text by == or !=."
        )
    return np.asarray(value, dtype=float)
