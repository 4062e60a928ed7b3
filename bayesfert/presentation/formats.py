"""Write a table as text, Markdown, LaTeX or HTML. In each, a label stays the text that it is."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple

from rich.cells import cell_len

from bayesfert.printing import printable, wrapped


class Entry(NamedTuple):
    """A line of a table. ``depth`` is 0 for a process, 1 for a term and 2 for a level."""

    depth: int
    label: str
    cells: Sequence[str] = ()


class Sheet(NamedTuple):
    """All that a table shows, in any format."""

    headings: Sequence[str]
    entries: Sequence[Entry]
    notes: Sequence[str]
    title: str = ""

    def cells(self, entry: Entry) -> Sequence[str]:
        return entry.cells or [""] * len(self.headings)


#: A notebook would otherwise typeset what stands between two dollar signs.
NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"

_MARKDOWN = re.compile(r"[\\`*\[\]|~$@^{}]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    # After a line's end or a rule, these would be read as its options.
    | {char: f"{{{char}}}" for char in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "\u2264": r"$\le$", "\u2265": r"$\ge$", "\u2212": "$-$"}
    | {"\u00d7": r"$\times$"}
)
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")
_CELL = "text-align:right;vertical-align:bottom;padding:.1em .7em;white-space:nowrap"
_CAPTION = "caption-side:top;text-align:left;font-weight:bold;padding-bottom:.3em"
#: More lines than a page has room for.
_PAGE = 42
#: The characters that fit across 16 cm in LaTeX's usual and small type, and the fewest to leave for labels.
_LINE, _SMALL_LINE, _LEAST_LABEL = 94, 108, 26


def aligned(lines: Sequence[Sequence[str]]) -> list[str]:
    """Lines in columns: the first to the left, the others to the right. A single cell may run across them."""
    lines = [[printable(cell) for cell in line] for line in lines]
    columns = zip_longest(*(line for line in lines if len(line) > 1), fillvalue="")
    widths = [max(map(cell_len, column)) for column in columns]
    text = []
    for label, *rest in lines:
        padded = (
            " " * (width - cell_len(cell) + 3) + cell for cell, width in zip(rest, widths[1:], strict=False)
        )
        text.append((label + " " * (widths[0] - cell_len(label)) + "".join(padded)).rstrip())
    return text


def as_text(sheet: Sheet) -> str:
    lines = [["", *sheet.headings], *(["  " * own.depth + own.label, *own.cells] for own in sheet.entries)]
    return "\n".join(
        [*[wrapped(sheet.title)] * bool(sheet.title), *aligned(lines), "", *map(wrapped, sheet.notes)]
    )


def as_markdown(sheet: Sheet) -> str:
    def text(raw: str) -> str:
        return _MARKDOWN.sub(r"\\\g<0>", escape(printable(raw).strip(), quote=False))

    def line(label: str, cells: Sequence[str]) -> str:
        return f"| {' | '.join([label, *map(text, cells)])} |"

    lines = [line("", sheet.headings), "|:---|" + "---:|" * len(sheet.headings)]
    for entry in sheet.entries:
        label = ("**{}**", "{}", "&emsp;{}")[entry.depth].format(text(entry.label))
        lines.append(line(label, sheet.cells(entry)))
    # A note begins with a column's heading, which must not start a list or a title.
    notes = (re.sub(r"^(\d*)([-+#.)])", r"\1\\\2", text(note)) for note in sheet.notes)
    return "\n\n".join([*[f"**{text(sheet.title)}**"] * bool(sheet.title), "\n".join(lines), *notes]) + "\n"


def as_latex(sheet: Sheet) -> str:
    """One that is too wide gets smaller type and broken labels, and if need be its intervals on lines of their own."""

    def text(raw: str) -> str:
        quoted = re.sub(r"""(?<![^\s(])['"]""", lambda mark: "`" * (1 + (mark[0] == '"')), printable(raw))
        return re.sub("-(?=-)", "-{}", with_minus(quoted).translate(_LATEX))

    def line(label: str, cells: Sequence[str]) -> str:
        return " & ".join([label, *map(text, cells)]) + r" \\"

    entries, first, room = list(sheet.entries), "l", _LINE - _cell_widths(sheet)
    small = room < max(len(own.label) + 2 * own.depth for own in entries)
    if small and _SMALL_LINE - _cell_widths(sheet) < _LEAST_LABEL:
        entries = [part for entry in entries for part in _stacked(entry)]
    if small:
        room = max(_SMALL_LINE - _cell_widths(sheet._replace(entries=entries)), _LEAST_LABEL)
        first = f"p{{{min(room, max(len(own.label) + 6 for own in entries)) / 2:g}em}}"
    kind = "longtable" if len(entries) > _PAGE else "tabular"
    lines = [
        r"% Needs \usepackage{booktabs"
        + ",longtable" * (kind == "longtable")
        + "}, and a text width of 16 cm"
        + ". Its heading lines up in the second run of LaTeX" * (kind == "longtable"),
        *[rf"\noindent\textbf{{{text(sheet.title)}}}\par\nopagebreak\smallskip"] * bool(sheet.title),
        *[r"\begingroup\footnotesize\setlength{\tabcolsep}{4pt}"] * small,
        r"\noindent" * (kind == "tabular") + rf"\begin{{{kind}}}{{{first}{'r' * len(sheet.headings)}}}",
        r"\toprule",
        line("", sheet.headings),
        r"\midrule" + r"\endhead" * (kind == "longtable"),
    ]
    for number, entry in enumerate(entries):
        lines += [r"\addlinespace"] * (number > 0 and entry.depth == 0)
        label = (r"\textbf{{{}}}", r"\quad {}", r"\qquad {}")[entry.depth].format(text(entry.label))
        lines.append(
            line(rf"\raggedright\hangindent={entry.depth + 1}em " * small + label, sheet.cells(entry))
        )
    lines += [
        r"\bottomrule",
        rf"\end{{{kind}}}" + r"\endgroup" * small,
        "",
        r"\smallskip{\footnotesize\raggedright",
    ]
    return "\n".join([*lines, *(rf"{text(note)}\par" for note in sheet.notes), "}"]) + "\n"


def _cell_widths(sheet: Sheet) -> int:
    columns = zip(sheet.headings, *map(sheet.cells, sheet.entries), strict=True)
    return sum(max(map(len, column)) + 2 for column in columns)


def _stacked(entry: Entry) -> list[Entry]:
    """The estimates, and under them what stood in brackets."""
    parts = [re.split(r" (?=\((?!ref))", cell, maxsplit=1) for cell in entry.cells]
    below = ["".join(own[1:]) for own in parts]
    return [entry._replace(cells=[own[0] for own in parts]), *[Entry(2, "", below)] * any(below)]


def as_html(sheet: Sheet) -> str:
    """Styled in line, so that it looks the same in a notebook, in a browser and pasted into Word."""

    def line(label: str, style: str, cells: Sequence[str], tag: str = "td") -> str:
        rest = "".join(f'<{tag} style="{_CELL}">{_html(cell)}</{tag}>' for cell in cells)
        style = f"text-align:left;vertical-align:bottom;{style}"
        return f'<tr><th scope="row" style="{style}">{_html(label)}</th>{rest}</tr>'

    styles = ("padding:.6em 0 .1em", *(f"font-weight:normal;padding:.1em 1em .1em {n}em" for n in (1, 2)))
    head = f'<thead style="border-bottom:1px solid">{line("", "", sheet.headings, "th")}</thead>'
    return "\n".join(
        [
            f'<div class="{NO_MATHEMATICS}">',
            '<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid">',
            *[f'<caption style="{_CAPTION}">{_html(sheet.title)}</caption>'] * bool(sheet.title),
            f"{head * any(sheet.headings)}<tbody>",
            *(line(entry.label, styles[entry.depth], sheet.cells(entry)) for entry in sheet.entries),
            "</tbody></table>",
            *(f'<p style="font-size:90%;max-width:50em;margin:.4em 0">{_html(n)}</p>' for n in sheet.notes),
            "</div>\n",
        ]
    )


def as_page(sheet: Sheet) -> str:
    return f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Estimates</title>\n{as_html(sheet)}'


def with_minus(text: str) -> str:
    return _MINUS.sub("\u2212", text)


def _html(raw: str) -> str:
    return escape(printable(raw))
