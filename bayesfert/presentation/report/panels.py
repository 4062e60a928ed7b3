"""The size and style of the report's pictures, and how they are put into its page."""

from __future__ import annotations

from base64 import b64encode
from io import BytesIO
from typing import NamedTuple

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "text.usetex": False}
# Left to itself, matplotlib measures every tick of a panel to place its title.
STYLE["axes.titley"] = 1


class Panel(NamedTuple):
    title: str
    caption: str
    #: The picture itself, as a ``data:`` address.
    image: str


def new_axes() -> Axes:
    """With fixed margins, since working them out takes longer than drawing."""
    return Figure(figsize=(3.5, 2.6)).add_axes((0.18, 0.18, 0.77, 0.78))


def _lighten(ax: Axes) -> None:
    """Most of a picture's time goes into making ticks, and into measuring them to place the axes' labels."""
    width, height = ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi
    ax.xaxis.set_label_coords(0.5, -0.27 / height)
    ax.yaxis.set_label_coords(-0.43 / width, 0.5)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), AutoLocator):
            locator.set_params(nbins=5, steps=[1, 2, 5, 10])


def with_fixed_margins(figure: Figure) -> Figure:
    """A grid of titled panels under a legend, drawn once where a layout engine would draw it three times."""
    (width, height), grid = figure.get_size_inches(), figure.axes[0].get_gridspec()
    assert grid is not None
    rows, columns = grid.get_geometry()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=0.7 / width,
        right=1 - 0.15 / width,
        bottom=0.55 / height,
        top=1 - 0.7 / height,
        wspace=0.8 / (width / columns - 0.8),
        hspace=0.9 / (height / rows - 0.9),
    )
    return figure


def embedded(figure: Figure) -> str:
    """As a picture and not as markup, so that nothing in it can act on the page."""
    for ax in figure.axes:
        _lighten(ax)
    # With the salt and without the date, the same fit gives the same file.
    with rc_context({"svg.hashsalt": "bayesfert", "savefig.bbox": "standard", "svg.fonttype": "none"}):
        figure.savefig(content := BytesIO(), format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return f"data:image/svg+xml;base64,{b64encode(content.getvalue()).decode()}"


def panel(ax: Axes, heading: str, caption: str) -> Panel:
    assert isinstance(ax.figure, Figure)
    return Panel(heading, caption, embedded(ax.figure))
