"""The relative risk along one variable, from a fit alone."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayesfert.episodes.coding import Block, Coding, group_label, number_label
from bayesfert.episodes.design import NotANumber, build_design
from bayesfert.errors import BayesfertWarning, InputError, some, suggest
from bayesfert.expressions import Expression, life_term, parse_python
from bayesfert.results.imputations import freedom
from bayesfert.results.record import FitRecord
from bayesfert.results.summary import NAME_COLUMNS
from bayesfert.specification import Birth, Process, Transition
from bayesfert.specification.formula import Factor, Formula

_FLAGS = {"no": False, "yes": True, 0: False, 1: True}


@dataclass(frozen=True)
class _Part(Coding):
    """Some of a formula's columns. Coded on their own, the same terms could have other ones."""

    kept: tuple[Block, ...] = ()

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return self.kept

    def of(self, name: str) -> list[Factor]:
        """The factors that are this variable itself, not an expression in it."""
        return [factor for factor in self.formula.factors if factor.x.is_name and name in factor.x.variables]


def curve(
    fit: FitRecord,
    process: str,
    clock: str,
    anchor: Any,
    at: Any,
    given: Mapping[str, Any] | None,
    absolute: bool = False,
) -> pd.DataFrame:
    """See :meth:`bayesfert.Fit.curve`. If ``absolute``, the risk itself, with every other term at zero."""
    process, _, category = str(process).partition(".")
    part = _columns_with(fit, process, clock := _canonical(clock))
    own = fit.model.processes[process]
    others = list(getattr(own, "labels", ()))[1:] if own.distribution.unordered else [""]
    if category not in others:
        raise InputError(f"Name the curve's process as {some(f'{process}.{x}'.rstrip('.') for x in others)}.")
    fixed = _other_values(own, part, clock, given or {})
    if at is None:
        points = _default_points(own, part, clock)
    else:
        points = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not points:
        raise InputError(f"at is empty. Give the values of '{clock}' at which to read the curve.")
    anchor = _default_anchor(part, clock, points[0]) if anchor is None else anchor

    rows = {clock: [anchor, *points]} | {name: [value] * (len(points) + 1) for name, value in fixed.items()}
    variables = {name: _as_variable(own, part, name, values) for name, values in rows.items()}
    try:
        matrix = build_design(part, len(points) + 1, variables).matrix()
    except NotANumber as fault:
        raise InputError(f"{fault} at some of these values. Change at, anchor or given.") from None
    names = [
        (process, f"{category}:" * bool(category) + column.term, column.level) for column in part.columns
    ]
    if absolute:
        bands = _contrast(fit, [(process, "Intercept", ""), *names], np.insert(matrix[1:], 0, 1, axis=1))
    else:
        bands = _contrast(fit, names, matrix[1:] - matrix[0])

    family, frame = own.distribution, pd.DataFrame(bands, pd.Index(points, name=clock))
    with np.errstate(over="ignore"):
        frame = frame.apply(np.exp) if family.ratios else frame
    factors = [factor for factor in part.formula.factors if clock in factor.x.variables]
    if all(factor.stepped and factor.x.is_name for factor in factors):
        shape = "steps"
    else:
        shape = "line" if _groups(part, clock) is None else "points"
    measure = "Risk" if absolute else family.measure if family.ratios else "Difference"
    top = max((f.top for f in part.of(clock) if f.top is not None), default=None)
    frame.attrs = {"measure": measure, "anchor": anchor, "shape": shape, "top": top}
    for caveat in _caveats(fit, own, clock):
        warnings.warn(caveat, BayesfertWarning, stacklevel=3)
    return frame


def reference_values(fit: FitRecord, process: str, clock: str) -> dict[str, Any]:
    """A value in the reference group of each grouped variable that shares a term with this one."""
    part, values = _columns_with(fit, process, clock), dict[str, Any]()
    for name in sorted(part.formula.variables - {clock}):
        for factor in part.of(name):
            if factor in part.flags:
                values[name] = False
            elif factor in part.groups:
                lowest = limits_of(fit.model.processes[process], name)[0]
                first = max(lowest, factor.knots[0] - 1) if factor.knots else None
                values[name] = _default_anchor(part, name, first)
    return values


def _canonical(name: Any) -> Any:
    """A term such as ``children(age=[0,6])`` under the name that the formula gives it."""
    with suppress(InputError):
        if isinstance(name, str) and "(" in name and (own := Expression.of(parse_python(name))).is_name:
            return next(variable for variable in own.variables)
    return name


def _columns_with(fit: FitRecord, process: str, clock: str) -> _Part:
    """The columns that change with the variable. All others cancel from a ratio."""
    if process not in fit.model.processes:
        raise InputError(
            f"The model has no process '{process}'. {suggest(str(process), fit.model.processes)}"
        )
    formula = fit.model.processes[process].formulas["formula"]
    if clock not in formula.variables:
        hint = suggest(str(clock), sorted(formula.variables)) if formula.variables else ""
        raise InputError(f"The formula of {process} has no variable '{clock}'. {hint}".strip())
    whole = Coding.from_json(formula, fit.run["codings"][process]["formula"])
    kept = tuple(b for b in whole.blocks if any(clock in factor.x.variables for factor, _ in b.factors))
    terms = tuple(tuple(factor for factor, _ in block.factors) for block in kept)
    return _Part(Formula(terms), whole.groups, whole.flags, kept)


def _other_values(process: Process, part: _Part, clock: str, given: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError('given holds a value for each name, as in given={"education": "high"}.')
    given = {_canonical(name): value for name, value in given.items()}
    known = sorted({*process.variables, *process.clocks, *process.built_in} - {clock})
    for name in given:
        if name not in known:
            raise InputError(f"given cannot hold '{name}'. {suggest(str(name), known)}")
    needed = sorted(part.formula.variables - {clock})
    if missing := [name for name in needed if name not in given]:
        example = ", ".join(f'"{name}": ...' for name in needed)
        choices = {name: _groups(part, name) for name in missing}
        raise InputError(
            f"The curve along '{clock}' depends on {some(missing)}. Say for whom it is: given={{{example}}}."
            + "".join(f" '{name}' can be: {some(own, 20)}." for name, own in choices.items() if own)
        )
    return {name: given[name] for name in needed}


def _groups(part: _Part, name: str) -> list[Any] | None:
    """The values of a variable that has only a few."""
    for factor in part.of(name):
        if factor in part.flags:
            return [False, True]
        if factor in part.groups and not factor.knots:
            return [_value_of(factor, label) for label in part.groups[factor].labels]
    return None


def _value_of(factor: Factor, label: str) -> Any:
    """A value in the group of this label."""
    try:
        number = float(label.removesuffix("+"))
    except ValueError:
        return label
    if not factor.grouping or not math.isfinite(number) or group_label(factor, number) != label:
        return label
    return int(number) if number.is_integer() else number


def limits_of(process: Process, name: str) -> tuple[float, float]:
    """The values at which the process can be at risk."""
    limits = {
        "duration": (0, getattr(process, "max_duration", None)),
        "child_age": getattr(process, "ages", (0, None)),
        "year": (-math.inf, getattr(process, "before", None)),
    }
    limits = {clock: own for clock, own in limits.items() if clock in process.clocks}
    if isinstance(process, Birth | Transition):
        limits["age"] = process.age
    if isinstance(process, Birth):
        limits["order"] = process.orders
    from_zero = life_term(name) or (name == "years_ago" and name not in process.columns)
    low, high = limits.get(name, (0 if from_zero else -math.inf, None))
    return low, high or math.inf


def _default_points(process: Process, part: _Part, clock: str) -> list[Any]:
    """Every group, or round numbers up to the process's limits or else one piece beyond the outer knots."""
    if (groups := _groups(part, clock)) is not None:
        return groups
    knots = sorted({knot for factor in part.of(clock) for knot in factor.knots})
    low, high = limits_of(process, clock)
    if len(knots) == 1 and low == 0 and (life_term(clock) or clock == "years_ago"):
        high = 2 * knots[0]
    if len(knots) > 1:
        low = low if math.isfinite(low) else 2 * knots[0] - knots[1]
        # A date of censoring may lie far beyond the data.
        if clock == "year" or math.isinf(high):
            high = min(high, 2 * knots[-1] - knots[-2])
    if not 0 < high - low < math.inf:
        raise InputError(
            f"A fit keeps no data, so it does not know the range of '{clock}'. Give the values at which to "
            "read the curve, as in at=range(20, 41)."
        )
    step = 1 if clock == "order" else 10.0 ** math.floor(math.log10((high - low) / 20))
    grid = np.round(np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step, 10)
    return [float(x) for x in np.union1d(grid, [low, *knots, high]) if low <= x <= high]


def _default_anchor(part: _Part, clock: str, first: Any) -> Any:
    for factor in part.of(clock):
        if factor.knots and factor.ref is not None:
            return factor.ref
        if factor in part.groups and not factor.knots:
            # Pooled groups have no reference, and take the first.
            return _value_of(factor, part.groups[factor].labels[max(part.groups[factor].reference, 0)])
    return first


def _as_variable(process: Process, part: _Part, name: str, values: list[Any]) -> Any:
    """A user's values, as the design takes them. What it would quietly read as something else is refused."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    for value in values:
        if not isinstance(value, str) and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"'{name}' needs a single number or the name of a group, not {value!r}.")
    groups = _groups(part, name)
    if any(factor in part.flags for factor in part.of(name)):
        if wrong := [value for value in values if value not in _FLAGS]:
            raise InputError(f"'{name}' is True or False, not {wrong[0]!r}.")
        return np.array([_FLAGS[value] for value in values])
    if all(isinstance(value, bool) for value in values):
        return np.array(values)
    if isinstance(groups[0], str) if groups else all(isinstance(value, str) for value in values):
        return pd.Categorical([value if isinstance(value, str) else number_label(value) for value in values])
    if wrong := [value for value in values if isinstance(value, str)]:
        raise InputError(f"'{name}' needs a number, not {wrong[0]!r}.")
    low, high = limits_of(process, name)
    if groups and not any(factor.top for factor in part.of(name)):
        high = min(high, max(groups))
    if outside := [f"{value:g}" for value in values if not low <= value <= high]:
        span = " ".join(f"{word} {x:g}" for word, x in (("from", low), ("up to", high)) if math.isfinite(x))
        raise InputError(
            f"The fit covers '{name}' {span}, so it says nothing of {some(dict.fromkeys(outside))}."
        )
    return np.array(values, dtype=float)


def _contrast(
    fit: FitRecord, names: list[tuple[str, str, str]], weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Weighted sums of the named coefficients, summarised as ``summary.csv`` does each of them."""
    summary = fit.summary().set_index(NAME_COLUMNS)
    needed = (weights != 0).any(axis=0)
    names, weights = list(compress(names, needed)), weights[:, needed]
    if absorbed := dict.fromkeys(name[1] for name in names if name not in summary.index):
        raise InputError(f"A sibling model cannot estimate {some(absorbed)}, so it has no such curve.")
    own = summary.loc[names]
    draws = fit.draws.reshape(-1, len(summary))[:, summary.index.get_indexer(names)] @ weights.T
    estimate = weights @ own["estimate"].to_numpy()
    if fit.method != "mle":
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        return {"estimate": estimate, "lower": lower, "upper": upper}
    # A fit keeps the covariances only as draws, but one coefficient's standard error exactly.
    errors, used = own["sd"].to_numpy(), weights != 0
    error = np.where(used.sum(axis=1) > 1, draws.std(axis=0, ddof=1), np.abs(weights) @ np.nan_to_num(errors))
    limit = ndtri(0.975)
    if count := fit.run.get("imputations"):
        # The draws of each imputation stand together, and their means vary by Rubin's part of the variance.
        between = draws.reshape(count, -1, len(weights)).mean(axis=1).var(axis=0)
        limit = stdtrit(freedom(count, between / np.maximum(draws.var(axis=0), 1e-300)), 0.975)
    reach = np.where(used @ np.isnan(errors), np.nan, limit * error)
    return {"estimate": estimate, "lower": estimate - reach, "upper": estimate + reach}


def _caveats(fit: FitRecord, process: Process, clock: str) -> list[str]:
    caveats = [
        f"'{clock}' is also in the process's {key}, which the curve leaves out: it shows the formula alone."
        for key, formula in process.formulas.items()
        if key != "formula" and clock in formula.variables
    ]
    return caveats if fit.converged else [*caveats, fit.verdict]
