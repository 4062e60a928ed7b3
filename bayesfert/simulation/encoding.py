"""A model as the tables that the loop reads: its processes, their variables, and their formulas as programs."""

from __future__ import annotations

import ast
import zlib
from collections.abc import Mapping, Sequence
from functools import cache, reduce
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfert.episodes.choosing import holds
from bayesfert.episodes.coding import Coding
from bayesfert.episodes.design import factor_parts
from bayesfert.episodes.splitting import degree_in_time, is_weibull, period_length
from bayesfert.errors import InputError
from bayesfert.expressions import Expression, as_numbers, life_term
from bayesfert.life_terms import Missing
from bayesfert.simulation.effects import carried
from bayesfert.simulation.loop import tables as T
from bayesfert.simulation.loop.chance import PURPOSES
from bayesfert.simulation.loop.formulas import LINK_POINTS, LINK_REACH
from bayesfert.simulation.parameters import ABSENT, Parameters
from bayesfert.simulation.sources import Fields, Sources
from bayesfert.specification import Birth, ChildDeath, ChildOutcome, Process, Spell, Transition
from bayesfert.specification.family import Family
from bayesfert.specification.formula import Factor
from bayesfert.specification.processes import DatedProcess
from bayesfert.specification.specification import located

_KINDS = {Birth: T.BIRTH, ChildDeath: T.DEATH, ChildOutcome: T.OUTCOME, Transition: T.MOVE, Spell: T.SPELL}
_NUMBERS = {
    "gaussian": T.NORMAL,
    "poisson": T.POISSON,
    "negative_binomial": T.SPREAD,
    "multinomial": T.UNORDERED,
}
_NUMBERS |= dict.fromkeys(("ordered_logit", "ordered_probit"), T.ORDERED)
_OPERATIONS: dict[Any, int] = {
    **{ast.Add: T.ADD, ast.Sub: T.SUBTRACT, ast.Mult: T.MULTIPLY, ast.Div: T.DIVIDE, ast.Pow: T.POWER},
    **{ast.And: T.AND, ast.BitAnd: T.AND, ast.Or: T.OR, ast.BitOr: T.OR, ast.Not: T.NOT, ast.Invert: T.NOT},
    **{ast.Lt: T.LESS, ast.LtE: T.AT_MOST, ast.Gt: T.MORE, ast.GtE: T.AT_LEAST, ast.USub: T.NEGATIVE},
    **{ast.Eq: T.EQUAL, ast.NotEq: T.UNEQUAL, "log": T.LOG, "exp": T.EXP, "sqrt": T.SQRT, "abs": T.ABS},
    **{"floor": T.FLOOR, "min": T.MIN, "max": T.MAX},
}
#: The variables that follow :meth:`bayesfert.episodes.lives.Lives.as_in_data`.
_OF_YEARS = (T.COHORT, T.BIRTH_YEAR, T.YEARS_AGO)


def stream_of(name: str) -> int:
    """The key of the random numbers of a process, which is the same in any model that has it."""
    return (zlib.crc32(name.encode()) + 1) * PURPOSES


def records(dtype: np.dtype, rows: Sequence[Fields]) -> np.ndarray:
    table = np.zeros(len(rows), dtype)
    for number, row in enumerate(rows):
        for field, value in row.items():
            table[field][number] = value
    return table


class Encoding:
    """The processes are added one by one. Their coefficients come later, for any sets of the same form."""

    def __init__(self, sources: Sources, parameters: Parameters, effects: Sequence[Any]) -> None:
        self.sources, self._parameters, self._effects = sources, parameters, effects
        self.rows: dict[str, list[Fields]] = {
            name: [] for name in ("processes", "variables", "steps", "operands", "terms")
        }
        # The first operand is the number 1, for the intercepts.
        self.rows["operands"].append({})
        #: By process: the codings of its formulas, and its variables' numbers and types.
        self.codings: dict[str, Mapping[str, Coding]] = {}
        self.numbers: dict[str, dict[str, int]] = {}
        self.samples: dict[str, dict[str, Any]] = {}
        #: In the order of the loop's coefficients: a process, a formula, some of its columns, and the map from those.
        self._blocks: list[tuple[str, str, slice, Any]] = []
        self._cells = 0
        self._processes: dict[str, Process] = {}

    def tables(self) -> dict[str, np.ndarray]:
        dtypes = (T.PROCESS, T.VARIABLE, T.STEP, T.OPERAND, T.TERM)
        return {
            name: records(dtype, rows) for (name, rows), dtype in zip(self.rows.items(), dtypes, strict=True)
        }

    def coefficients(self, sets: Sequence[Parameters]) -> np.ndarray:
        """The loop's coefficients, of shape (sets, cells)."""
        distinct, values = list(dict.fromkeys(sets)), {}
        for name, key in dict.fromkeys(block[:2] for block in self._blocks):
            with located(f"[process.{name}]"):
                values[name, key] = np.array(
                    [
                        own.of_family(name, self._processes[name])
                        if key == "sigma"
                        else own.coefficients(name, key, self.codings[name][key])
                        for own in distinct
                    ]
                ).T
        cells = [table @ values[name, key][columns] for name, key, columns, table in self._blocks]
        stacked = np.vstack([np.zeros((0, len(distinct))), *cells])
        return np.ascontiguousarray(stacked.T[[distinct.index(own) for own in sets]])

    def add(self, name: str, process: Process, yearly: bool, own: Fields) -> None:
        """``yearly`` says whether its periods are calendar years, and ``own`` has the fields of its type."""
        whole_years, family = self.sources.lives.whole_years, process.distribution
        row = {
            "kind": _KINDS[type(process)],
            "form": _form(process),
            "stream": stream_of(name),
            "effect": self._effects.index(carried(process)),
            "stayers_effect": self._effects.index((getattr(process, "stayers_effect", None), None)),
            "step": period_length(process),
            "before": process.last_date(whole_years or yearly)
            if isinstance(process, DatedProcess)
            else np.inf,
            "longest": np.inf,
            "half": 0.5 * (whole_years and process.continuous),
            "yearly": yearly,
            "skips": process.missing == "skip",
        }
        if row["form"] in (T.PERIODS, T.YES_NO, T.ORDERED):
            row["link"] = self.sources.store(_link(family, row["form"] == T.PERIODS))
        if count := family.has_sigma or len(getattr(process, "labels", ())[1:]):
            self._processes[name] = process
            row["sigma"] = self._block(name, "sigma", slice(None), np.eye(int(count)))
        # A yearly process on exact dates counts back from the start of her last year.
        row |= self._variables(name, process, -1.0 * (yearly and not whole_years))
        self.codings[name] = self._parameters.codings(name, process, self.samples[name])
        row |= self._formulas(name, process) | own
        if family.categorical:
            bounds = [row.pop(key) for key in [*row] if key.startswith("=")]
            row["shares"] = self.sources.store(np.append(row.pop("values"), [*bounds, row["end_term"]]))
        self.rows["processes"].append(row)

    def _variables(self, name: str, process: Process, last_year: float) -> Fields:
        rows, ready_made = self.rows["variables"], isinstance(process, Spell)
        names = sorted(
            process.variables
            if ready_made
            else process.inputs | {f"missing({x})" for x in _doubtful(process)},
            key=lambda own: (own not in process.clocks, isinstance(life_term(own), Missing), own),
        )
        first, samples = len(rows), {}
        numbers = {own: first + place for place, own in enumerate(names)}
        for place, own in enumerate(names):
            fields, samples[own] = self.sources.variable(process, own)
            if ready_made:
                fields |= {"kind": T.OF_SEGMENT, "column": place}
            elif isinstance(term := life_term(own), Missing):
                fields["column"] = numbers[term.variable]
            elif fields["kind"] == T.OBSERVED:
                fields["lag"] = last_year
            rows.append({"rate": 1.0, "fill": np.nan} | fields)
        self.numbers[name], self.samples[name] = numbers, samples
        return {
            "first_variable": first,
            "end_clock": first + len({*names} & {*process.clocks}),
            "end_variable": len(rows),
        }

    def _formulas(self, name: str, process: Process) -> Fields:
        """Each block of columns becomes terms whose coefficient is chosen by the codes of their factors."""
        clocks = set() if process.distribution.log_time else set(process.clocks)
        terms: dict[str, list[tuple[int, list[tuple[Any, int]]]]] = {
            part: []
            for part in (
                "loading",
                "stayers",
                "fixed",
                "moving",
                *(key for key in self.codings[name] if key[0] == "="),
            )
        }
        for key, coding in self.codings[name].items():
            first = 0
            for block in coding.blocks:
                moves = any(factor.x.variables & clocks for factor, _ in block.factors)
                for parts in product(*(factor_parts(coding, *own) for own in block.factors)):
                    tables = [table for _, table in parts]
                    table = sparse.csr_array(reduce(np.kron, [np.ones((1, 1)), *tables]))
                    factors: list[tuple[Any, int]] = [(x, 0) for monomial, _ in parts for x in monomial]
                    stride = table.shape[0]
                    for (factor, _), own in zip(block.factors, tables, strict=True):
                        stride //= own.shape[0]
                        factors += [((key, factor), stride)] * (own.shape[0] > 1)
                    cell = self._block(name, key, slice(first, first + table.shape[1]), table)
                    terms[key if key != "formula" else "moving" if moves else "fixed"].append((cell, factors))
                first += table.shape[1]

        def rank(operand: Any) -> int:
            x = operand if isinstance(operand, Expression) else operand[1].x
            return 0 if not x.variables & clocks else 2 if operand is x else 1

        used = (operand for part in terms.values() for _, factors in part for operand, _ in factors)
        operands, first = sorted(dict.fromkeys(used), key=rank), len(self.rows["operands"])
        row = {"first_operand": first, "where": first + len(operands)}
        for field, below in (("end_fixed", 1), ("end_groups", 2)):
            row[field] = first + sum(rank(own) < below for own in operands)
        where = None if isinstance(process, Spell) else process.condition
        choice = []
        if where:
            holds(where, self.samples[name])
            choice = [where.surely(True, _doubtful(process)), *where.gaps(process.clocks)]
        for operand in [*operands, *choice]:
            self.rows["operands"].append(self._operand(name, operand))
        for part, own_terms in terms.items():
            row[part] = len(self.rows["terms"])
            for cell, factors in own_terms:
                rows = [{"operand": first + operands.index(own), "stride": stride} for own, stride in factors]
                *others, last = rows or [{}]
                self.rows["terms"] += [
                    *(own | {"coefficient": -1} for own in others),
                    last | {"coefficient": cell},
                ]
        return row | {"end_gap": len(self.rows["operands"]), "end_term": len(self.rows["terms"])}

    def _block(self, name: str, key: str, columns: slice, table: Any) -> int:
        self._blocks.append((name, key, columns, table))
        self._cells += table.shape[0]
        return self._cells - table.shape[0]

    def _operand(self, name: str, operand: Expression | tuple[str, Factor]) -> Fields:
        x = operand if isinstance(operand, Expression) else operand[1].x
        sample, first = x.evaluate(self.samples[name]), len(self.rows["steps"])
        self._program(name, x.tree)
        row = {"first_step": first, "end_step": len(self.rows["steps"])}
        row["variable"] = (
            self.rows["steps"][first]["variable"] if x.is_name and row["end_step"] == first + 1 else -1
        )
        if isinstance(operand, Expression) or operand[1].knots or operand[1].top is not None:
            as_numbers(sample, x.text)
        if isinstance(operand, Expression):
            return row | {"kind": T.AS_NUMBER}
        coding, factor = self.codings[name][operand[0]], operand[1]
        if factor.knots:
            return row | {
                "kind": T.AS_PIECE,
                "numbers": self.sources.store([*factor.knots, np.inf]),
                "size": len(factor.knots) + 1,
            }
        labels = coding.groups[factor].labels if factor in coding.groups else ("no", "yes")
        top = np.inf if factor.top is None else factor.top
        if factor.name == "order" and factor.top is None and not isinstance(sample, pd.Categorical):
            # A simulated woman can have more children than any in the data. She keeps the top order's rate.
            top = max((int(label) for label in labels if label.isdigit()), default=np.inf)
        unknown = labels.index(ABSENT) if ABSENT in labels else len(labels)
        values = self.sources.store(_group_values(labels, sample))
        return row | {
            "kind": T.AS_GROUP,
            "numbers": values,
            "size": len(labels),
            "unknown": unknown,
            "top": top,
        }

    def _program(self, name: str, node: ast.expr, beside: ast.expr | None = None) -> None:
        """Append an expression's steps. A text stands for its code in the column ``beside`` it."""
        steps, operation = self.rows["steps"], None
        match node:
            case ast.Name():
                steps.append({"operation": T.LOAD, "variable": (number := self.numbers[name][node.id])})
                if self.sources.lives.from_years and self.rows["variables"][number]["kind"] in _OF_YEARS:
                    operation = T.FLOOR
            case ast.Constant(value=str() as text) if beside:
                column = Expression.of(beside).evaluate(self.samples[name])
                steps.append({"operation": T.NUMBER, "number": _group_values([text], column)[0]})
            case ast.Constant():
                steps.append({"operation": T.NUMBER, "number": node.value})
            case ast.Compare(left, [ast.NotEq()], [right]) if _is_text(left) or _is_text(right):
                # A missing text differs from any other, though NaN does not.
                self._program(name, ast.Compare(left, [ast.Eq()], [right]))
                operation = T.NOT
            case ast.Compare():
                for place, (left, right) in enumerate(pairwise([node.left, *node.comparators])):
                    self._program(name, left, right)
                    self._program(name, right, left)
                    steps += [{"operation": _OPERATIONS[type(node.ops[place])]}] + [
                        {"operation": T.AND}
                    ] * bool(place)
            case ast.BoolOp():
                for place, value in enumerate(node.values):
                    self._program(name, value)
                    steps += [{"operation": _OPERATIONS[type(node.op)]}] * bool(place)
            case ast.BinOp():
                self._program(name, node.left)
                self._program(name, node.right)
                operation = _OPERATIONS[type(node.op)]
            case ast.UnaryOp():
                self._program(name, node.operand)
                operation = None if isinstance(node.op, ast.UAdd) else _OPERATIONS[type(node.op)]
            case ast.Call(func=ast.Name(id=function)):
                for value in node.args:
                    self._program(name, value)
                operation = None if function == "I" else _OPERATIONS[function]
        steps += [{"operation": operation}] * (operation is not None)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _doubtful(process: Process) -> list[str]:
    """The variables of ``where`` whose lack leaves it undecided, and so nobody at risk."""
    names = () if process.missing == "group" else process.choosing - {*process.clocks, *process.built_in}
    return [
        x for x in names if not isinstance(life_term(x), Missing) and f"missing({x})" not in process.variables
    ]


def _group_values(labels: Sequence[str], sample: Any) -> np.ndarray:
    """The loop's number for each group, or NaN for one that this variable cannot be in."""
    if isinstance(sample, pd.Categorical):
        codes = pd.Index([str(own) for own in sample.categories]).get_indexer(list(labels))
        return np.where(codes < 0, np.nan, codes)
    texts = pd.Series([{"no": "0", "yes": "1"}.get(own, own.rstrip("+")) for own in labels])
    return pd.to_numeric(texts, errors="coerce").to_numpy(float)


def _form(process: Process) -> int:
    family = process.distribution
    if isinstance(process, ChildOutcome):
        if family.numeric and family.terms not in _NUMBERS:
            raise InputError(f'The family "{process.family}" cannot be simulated.')
        return _NUMBERS[family.terms] if family.numeric else T.YES_NO
    if family.log_time or not process.continuous:
        return T.LOGNORMAL if family.log_time else T.PERIODS
    degree = degree_in_time(process)
    return (
        T.WEIBULL if is_weibull(process) else T.CURVED if degree > 1 else T.LINEAR if degree else T.CONSTANT
    )


@cache
def _link(family: Family, for_events: bool) -> np.ndarray:
    """The log of minus the log of the chance of no. A table serves any family, without code for it in the loop."""
    eta = np.arange(-LINK_REACH * LINK_POINTS, LINK_REACH * LINK_POINTS + 1) / LINK_POINTS
    with np.errstate(all="ignore"):
        hazard = family.cumulative_hazard(np.exp(eta)) if for_events else -np.log1p(-family.mean(eta))
    return np.log(np.clip(hazard, 1e-300, 1e20 if for_events else 40))
