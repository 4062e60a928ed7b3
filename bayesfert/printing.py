"""Tables with notes, as plain text for a terminal and as HTML for a notebook or a report."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

_WIDTH = 100


@dataclass(frozen=True)
class Page:
    """The parts of a printed result, in the order in which they are shown. Any of them may be empty."""

    heading: str = ""
    #: The finding in one sentence, and a list of its details.
    verdict: str = ""
    points: Sequence[str] = ()
    #: The tables by their titles. An index is not shown.
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    decimals: int = 3

    def text(self) -> str:
        points = [wrapped(f"- {line}").replace("\n", "\n  ") for line in self.points]
        tables = ([title, table.to_string(**self._formats())] for title, table in self.tables.items())
        blocks = ([self.heading], [wrapped(self.verdict), *points], *tables, map(wrapped, self.notes))
        return "\n\n".join(filter(None, ("\n".join(filter(None, lines)) for lines in blocks)))

    def html(self) -> str:
        parts = [_tagged(self.heading, "p", "strong"), _tagged(self.verdict, "p")]
        if self.points:
            parts += ["<ul>", *(_tagged(line, "li") for line in self.points), "</ul>"]
        for title, table in self.tables.items():
            parts += [_tagged(title, "p", "strong"), table.to_html(border=0, **self._formats())]
        return "".join(["<div>", *parts, *(_tagged(note, "p") for note in self.notes), "</div>"])

    def _formats(self) -> dict[str, Any]:
        number = f"{{:z.{self.decimals}f}}".format
        return {"index": False, "na_rep": "", "float_format": number, "formatters": {"age": "{:g}".format}}


class Printed:
    """A result that shows itself as its page, in a terminal and in a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def printable(text: str) -> str:
    """The text with a blank for each control character, which would break a line or drive the terminal."""
    return "".join(" " if ord(char) < 32 or 127 <= ord(char) < 160 else char for char in text)


def literal(text: str) -> str:
    """A label as matplotlib must be given it: what stands between dollar signs would be mathematics."""
    return text.replace("$", r"\$")


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH, break_on_hyphens=False, break_long_words=False)


def _tagged(text: str, *tags: str) -> str:
    """The text inside these HTML elements, or nothing if it is empty."""
    html = escape(text)
    for tag in reversed(tags) if text else ():
        html = f"<{tag}>{html}</{tag}>"
    return html
