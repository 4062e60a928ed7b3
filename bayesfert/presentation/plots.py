"""The plots that users draw: curves of relative risk, and each group's effect."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, some
from bayesfert.naming import capital, plain
from bayesfert.printing import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Journals print in grey, so colour is never the only difference.
_LINES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv"
_MOST_LABELS = 40
_BANDS = ["estimate", "lower", "upper"]


def plot_curves(curves: Mapping[str, pd.DataFrame] | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw curves with their 95% bands. Ratios get a logarithmic axis, on which 2 and 1/2 look alike.

    Parameters
    ----------
    curves : dict of DataFrame, or DataFrame
        Results of :meth:`Fit.curve`, by their labels. They need the same variable and the same anchor.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with ``ax.figure.savefig("curves.png")``.
    """
    named = {"": curves} if isinstance(curves, pd.DataFrame) else curves
    if not isinstance(named, Mapping) or not named or not all(map(_is_curve, named.values())):
        raise InputError('Give results of fit.curve(...), as in bf.plot_curves({"separate": a, "joint": b}).')
    variable = _shared("variables", [own.index.name for own in named.values()])
    anchor = _shared("anchors", [own.attrs["anchor"] for own in named.values()])
    measures = list(dict.fromkeys(own.attrs["measure"] for own in named.values()))
    ratio = _shared("scales", ["ratio" if own.endswith("ratio") else own for own in measures]) == "ratio"
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.5), layout="constrained")[1]

    grouped = any(own.index.inferred_type in ("string", "boolean", "mixed-integer") for own in named.values())
    groups = list(dict.fromkeys(value for own in named.values() for value in own.index))
    for number, ((label, own), line, marker) in enumerate(zip(named.items(), cycle(_LINES), cycle(_MARKERS))):
        own, label = own if grouped else own.sort_index(), literal(str(label))
        x = np.array([groups.index(value) for value in own.index]) if grouped else own.index.to_numpy(float)
        if grouped or own.attrs["shape"] == "points" or len(own) == 1:
            gap = 1 if grouped or len(groups) < 2 else np.diff(sorted(groups)).min()
            x = x + 0.3 * gap * (number - (len(named) - 1) / 2) / len(named)
            (drawn,) = ax.plot(x, own["estimate"], marker=marker, linestyle="none", label=label)
            ax.vlines(x, own["lower"], own["upper"], color=drawn.get_color())
        else:
            step: Any = "post" if own.attrs["shape"] == "steps" else None
            style = "steps-post" if step else "default"
            (drawn,) = ax.plot(x, own["estimate"], linestyle=line, drawstyle=style, label=label)
            ax.fill_between(
                x, own["lower"], own["upper"], step=step, color=drawn.get_color(), alpha=0.18, lw=0
            )
    if grouped or (len(groups) <= 12 and all(own.attrs["shape"] == "points" for own in named.values())):
        pooled = not grouped and all(own.attrs["top"] == max(groups) for own in named.values())
        labels = [_text(value) + "+" * (pooled and value == max(groups)) for value in groups]
        ax.set_xticks(range(len(groups)) if grouped else groups, list(map(literal, labels)))
    ax.axhline(float(ratio), color="0.6", linewidth=0.8, zorder=0)
    scale = f"{' or '.join(measures).capitalize()} ({_text(anchor)} = {ratio:d})"
    # Each curve has its labels from the most exact down, and the axis takes the first that all share.
    first, *others = ([*own.attrs.get("axis", ()), variable] for own in named.values())
    across = next(label for label in first if all(label in own for own in others))
    ax.set(xlabel=literal(across), ylabel=literal(scale))
    if ratio:
        _ratio_axis(ax)
    ax.spines[["top", "right"]].set_visible(False)
    if any(named):
        ax.legend(frameon=False)
    return ax


def _is_curve(frame: object) -> bool:
    return isinstance(frame, pd.DataFrame) and set(_BANDS) <= set(frame) and "anchor" in frame.attrs


def _shared(what: str, values: list[Any]) -> Any:
    if len(distinct := dict.fromkeys(values)) > 1:
        remedy = "Give each the same anchor=." if what == "anchors" else "Draw them on separate plots."
        raise InputError(f"These curves have different {what} ({some(map(_text, distinct))}). {remedy}")
    return values[0]


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return value if isinstance(value, str) else f"{value:g}"


def _ratio_axis(ax: Axes) -> None:
    """Label a logarithmic axis with plain numbers, as many as its range has room for."""
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.yaxis.get_view_interval()
    if high / low < 4:
        locator: ticker.Locator = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    else:
        digits = [1, 1.5, 2, 3, 5, 7] if high / low < 20 else [1, 2, 5] if high / low < 2000 else [1]
        locator = ticker.LogLocator(subs=digits)
    ax.yaxis.set_major_locator(locator)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def plot_group_effects(
    effects: pd.DataFrame, effect: str | None = None, *, ax: Axes | None = None, named: bool = True
) -> Axes:
    """Draw the groups from the lowest effect to the highest, each with its 95% interval.

    Parameters
    ----------
    effects : DataFrame
        The result of :func:`bayesfert.group_effects`.
    effect : str, optional
        Which effect to draw, where there are two.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    named : bool
        Whether the axis names the groups, if there are at most 40.
    """
    if not isinstance(effects, pd.DataFrame) or not {"group", "effect", *_BANDS} <= {*effects}:
        raise InputError("Give the result of bf.group_effects(fit, histories).")
    names = list(effects["effect"].unique())
    effect = names[0] if effect is None and len(names) == 1 else effect
    if effect not in names:
        raise InputError(f"Name the effect to draw: {some(names)}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    own = effects[effects["effect"] == effect].sort_values("estimate")
    rank = np.arange(1, len(own) + 1)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.vlines(rank, own["lower"], own["upper"], color="0.7", linewidth=0.8)
    ax.plot(rank, own["estimate"], ".", markersize=6 if len(own) <= _MOST_LABELS else 3)
    if named and len(own) <= _MOST_LABELS:
        ax.set_xticks(rank, own["group"].astype(str), rotation=90, parse_math=False)
    ax.set(xlabel="Groups, by their estimates", ylabel=literal(capital(plain(str(effect)))))
    return ax
