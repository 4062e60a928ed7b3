"""The report's curves of the risk along each running clock."""

from __future__ import annotations

import ast
import math
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.coding import Coding
from bayesfert.errors import InputError
from bayesfert.naming import listed
from bayesfert.presentation.plots import plot_curves
from bayesfert.presentation.report.panels import Panel, new_axes, panel
from bayesfert.presentation.words import Vocabulary, axis_label
from bayesfert.printing import literal
from bayesfert.results.curves import curve, limits_of, reference_values
from bayesfert.results.record import FitRecord
from bayesfert.specification.formula import Factor
from bayesfert.specification.processes import EventProcess, Process


def baselines(fit: FitRecord) -> tuple[list[Panel], list[str]]:
    """A panel for each clock of each process, and a sentence for each that cannot be drawn."""
    panels, missing, absorbed = [], [], fit.run.get("absorbed", ())
    for name, process in fit.model.processes.items():
        used = process.formulas["formula"].variables if isinstance(process, EventProcess) else ()
        for clock in (clock for clock in process.clocks if clock in used and clock not in absorbed):
            try:
                panels.append(_baseline_panel(fit, name, clock))
            except InputError:
                missing.append(
                    f"{name} by {clock} is not drawn, as the model does not say over which range, or for whom. "
                    f'In Python, use fit.curve("{name}", "{clock}", at=..., given=...).'
                )
    return panels, missing


def baseline(fit: FitRecord, name: str, clock: str) -> tuple[pd.DataFrame, str]:
    """The curve, in absolute terms where the reference woman could exist, and whom it describes."""
    process = fit.model.processes[name]
    coding = Coding.from_json(process.formulas["formula"], fit.run["codings"][name]["formula"])
    words = Vocabulary.of_fit(fit, name)
    others = [factor for factor in coding.formula.factors if clock not in factor.x.variables]
    numbers = [factor for factor in others if factor not in coding.groups and factor not in coding.flags]
    absolute = () in coding.formula.terms and all(map(_centred, numbers)) and "sibships" not in fit.run
    # A clock that has started implies other terms, such as happened(x), which the reference woman lacks.
    absolute &= clock in process.own_clocks and process.distribution.ratios
    given, points = reference_values(fit, name, clock), _durations(process, clock)
    # A curve that cannot start at zero is steepest there, so its first point is a poor one to compare with.
    anchor = min(1.0, points[-1]) if points is not None and 0 < points[0] < 1 else None
    frame = curve(fit, name, clock, anchor, points, given, absolute=absolute)
    if absolute:
        pooled = [f"an average {words.of(f.x).words}" for f in others if f.kind == "pooled"]
        whom = ["the reference groups"] * (len(others) > len(numbers) + len(pooled))
        whom += [*(words.zero(f.x) for f in numbers), *pooled]
        whom += ["an average effect"] * bool(process.loaded)
        caption = f"For {listed(whom)}." * bool(whom)
    else:
        held = "".join(f", for {words.variable(key).words} = {value}" for key, value in given.items())
        along = words.variable(clock)
        caption = (
            f"Relative to {along.words} = {along.value(frame.attrs['anchor'])}, with all else equal{held}."
        )
    frame.attrs["absolute"] = absolute
    return frame, caption + " Among those who are not stayers." * ("stayers" in process.formulas)


def _baseline_panel(fit: FitRecord, name: str, clock: str) -> Panel:
    frame, caption = baseline(fit, name, clock)
    if fit.model.processes[name].distribution.ratios:
        # A group without events has bounds of 0 and infinity.
        frame[:] = frame.clip(1e-4 * frame["estimate"].max(), 1e4 * frame["estimate"].max())
    across, along = axis_label(fit, name, clock), Vocabulary.of_fit(fit, name).variable(clock)
    if along.kind == "span" and frame.index.max() <= 1:
        frame.index, across = frame.index * 12, across.replace("(years)", "(months)")
    ax = plot_curves(frame, ax=new_axes())
    if frame.attrs["absolute"]:
        top = np.fmin(frame["upper"].max(), 2 * frame["estimate"].max())
        ax.set(ylim=(0, 1.05 * top), ylabel=fit.model.processes[name].distribution.level)
    else:
        ax.set_ylabel(frame.attrs["measure"])
    ax.set_xlabel(literal(across))
    return panel(ax, f"{fit.model.processes[name].called(name)}, by {along.words}", caption)


def _durations(process: Process, clock: str) -> Any:
    """Where to read a curve whose formula does not show the range of a duration. Else None."""
    factors = [f for f in process.formulas["formula"].factors if clock in f.x.variables]
    knots = sorted({knot for factor in factors if factor.x.is_name for knot in factor.knots})
    if clock in ("age", "year") or any(factor.kind == "C" for factor in factors):
        return None
    curved = any(factor.powers or not factor.x.is_name for factor in factors)
    if len(knots) > 1 and not curved:
        return None
    start, end = limits_of(process, clock)
    end = end if end < math.inf else max([start + 10, *(1.5 * knot for knot in knots)])
    # A logarithm has no value at zero.
    return np.union1d(np.linspace(start, end, 101)[curved:], [knot for knot in knots if start < knot < end])


def _centred(factor: Factor) -> bool:
    """Whether a number is like ``I((cohort - 1980) / 10)``, so that its zero is a value that occurs."""
    tree = factor.x.tree
    match tree:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            tree = inner
    while isinstance(tree, ast.BinOp) and isinstance(tree.right, ast.Constant):
        if isinstance(tree.op, ast.Sub):
            return factor.kind == "plain"
        tree = tree.left
    return False
