"""Draw a predictive check, a panel for each statistic."""

from __future__ import annotations

from collections.abc import Sequence
from io import BytesIO
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayesfert.checks.statistics import Statistic
from bayesfert.printing import literal

# Journals print in grey, so colour is never the only difference.
_STYLES: tuple[tuple[str, str], ...] = (("#0072B2", "o"), ("#E69F00", "s"), ("#009E73", "^"))
_STYLES += (("#CC79A7", "D"), ("#56B4E9", "v"), ("#D55E00", "P"))
_MISS = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "color": "#CC0000", "linestyle": "none"}


class _Figure(Figure):
    """A notebook shows a figure that pyplot has never seen only if it can draw itself."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_check(table: pd.DataFrame, statistics: Sequence[Statistic]) -> Figure:
    columns = 2 if len(statistics) == 4 else min(len(statistics), 3)
    rows = -(-len(statistics) // columns)
    figure = _Figure(figsize=(max(3.9 * columns, 5.5), 2.9 * rows + 0.4), layout="constrained")
    for number, statistic in enumerate(statistics, 1):
        ax = figure.add_subplot(rows, columns, number)
        _panel(ax, table[table["statistic"] == statistic.name], statistic)
    keys = {
        "Observed": Line2D([], [], marker="o", markersize=4, color="0.2", linestyle="none"),
        "95% of simulations": Patch(color="0.5", alpha=0.4, linewidth=0),
        "Missed": Line2D([], [], **_MISS),  # type: ignore[arg-type]
    }
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _panel(ax: Axes, table: pd.DataFrame, statistic: Statistic) -> None:
    labels, scaled = statistic.labels, not isinstance(statistic.levels[0], str)
    place = dict(zip(labels, statistic.levels if scaled else range(len(labels)), strict=True))
    groups, width = table.groupby("group", sort=False), 0.8 / max(table["group"].nunique(), 2)
    for number, ((group, rows), (colour, marker)) in enumerate(zip(groups, cycle(_STYLES))):
        x = rows["level"].map(place).to_numpy(float)
        if scaled and len(x) > 1:
            ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.3, linewidth=0)
            ax.plot(x, rows["predicted"], color=colour, linewidth=0.8)
        else:
            x = x + width * (number - (len(groups) - 1) / 2)
            ax.bar(x, rows["upper"] - rows["lower"], width, rows["lower"], color=colour, alpha=0.3)
            ax.hlines(rows["predicted"], x - width / 2, x + width / 2, color=colour, linewidth=0.8)
        dots = colour if len(groups) > 1 else "0.1"
        ax.plot(
            x, rows["observed"], marker, color=dots, markersize=4, mec="0.1", mew=0.5, label=literal(group)
        )
        ax.plot(x[rows["missed"]], rows["observed"][rows["missed"]], **_MISS)  # type: ignore[arg-type]
    if not scaled:
        shown = [label for label in labels if label in set(table["level"])]
        ax.set_xticks([labels.index(label) for label in shown], [*map(literal, shown)])
    ax.use_sticky_edges = False
    ax.margins(0.07)
    if len(table) == 1:
        ax.set_xticks(x, table["level"].map(literal))
        ax.set_xlim(x[0] - 1, x[0] + 1)
    if statistic.name == "deaths_per_mother":
        # The few mothers with many deaths are the point of this panel.
        ax.set_yscale("symlog", linthresh=0.1, linscale=0.4)
        ticks = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_ylim(0.6 * min(table["lower"].min(), table["observed"].min()) - 0.03, 140)
    ax.set_title(literal(statistic.title), fontsize=10, loc="left")
    ax.set_xlabel(statistic.across, fontsize=9)
    ax.set_ylabel(statistic.unit, fontsize=9)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    if any(statistic.groups):
        ax.legend(fontsize=8, handletextpad=0.1, edgecolor="0.8")
