"""``bayesfert report``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesfert as bf
from bayesfert.cli.outputs import NOT_CONVERGED, tell
from bayesfert.errors import InputError
from bayesfert.results.saving import short_names

Format = StrEnum("Format", ["text", "markdown", "latex", "html"])
Scale = StrEnum("Scale", ["ratio", "coefficient"])
Columns = StrEnum("Columns", ["fits", "processes"])
Uncertainty = StrEnum("Uncertainty", ["interval", "sd"])


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Output folders of fit, or saved fits: a column each."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also save the table, as .docx, .xlsx, .tex, .md, .html, .txt or .csv."
        ),
    ] = None,
    printed: Annotated[Format, typer.Option("--format", help="How the table is printed.")] = Format.text,
    headings: Annotated[
        list[str] | None,
        typer.Option("--heading", metavar="TEXT", help="A column's heading. Give one for each DIR, or none."),
    ] = None,
    labels: Annotated[
        Path | None, typer.Option(metavar="FILE", help='A file with lines such as "sex.male" = "Boy".')
    ] = None,
    scale: Annotated[Scale, typer.Option(help="Hazard and odds ratios, or coefficients.")] = Scale.ratio,
    uncertainty: Annotated[
        Uncertainty, typer.Option(help="In brackets: the 95% interval, or a coefficient's sd.")
    ] = Uncertainty.interval,
    decimals: Annotated[
        int | None, typer.Option(metavar="N", help="The same number of decimals in every row.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
    processes: Annotated[
        list[str] | None,
        typer.Option("--process", metavar="NAME", help="Show this process. Repeat it for more."),
    ] = None,
    terms: Annotated[
        list[str] | None, typer.Option("--term", metavar="NAME", help="Show this term. Repeat it for more.")
    ] = None,
    columns: Annotated[Columns, typer.Option(help="What stands side by side.")] = Columns.fits,
    stars: Annotated[bool, typer.Option("--stars", help="Add stars, at 0.05, 0.01 and 0.001.")] = False,
    levels: Annotated[
        list[float] | None,
        typer.Option(
            "--star-level", metavar="P", help="Add stars at this level instead. Repeat it for more."
        ),
    ] = None,
) -> None:
    """Put fits or their processes side by side in a table for a journal.

    The exit status is 3 if one of them did not pass the convergence checks.
    """
    names = _headings(folders, headings)
    fits = {name: bf.Fit.load(folder) for name, folder in zip(names, folders, strict=True)}
    # A single fit's column is headed by what it holds. Programs find the column of a CSV file by the folder's name.
    alone = len(fits) == 1 and not headings and not (out and out.suffix.lower() == ".csv")
    shown = bf.table(
        fits[names[0]] if alone else fits,
        labels=_read_labels(labels) if labels else None,
        scale=scale.value,
        uncertainty=uncertainty.value,
        decimals=decimals,
        processes=processes or None,
        terms=terms or None,
        columns=columns.value,
        stars=levels or stars,
    )
    if out:
        if out.expanduser().is_file() and not overwrite:
            raise InputError(f"--out {out}: The file exists. Choose another name, or pass --overwrite.")
        shown.save(out)
    as_text = {"markdown": shown.to_markdown, "latex": shown.to_latex, "html": shown.to_html}
    print(as_text.get(printed, shown.__repr__)().rstrip())
    if out:
        tell(f"The table is in {out}.")
    if not all(fit.converged for fit in fits.values()):
        raise typer.Exit(NOT_CONVERGED)


def _headings(folders: list[Path], given: list[str] | None) -> list[str]:
    """Those given, or else as much of the end of each path as tells them apart."""
    if given:
        if len(given) != len(folders) or len(set(given)) < len(given):
            raise InputError(
                f"Give --heading once for each of the {len(folders)} fits, each with another text."
            )
        return given
    paths = [folder.expanduser().resolve() for folder in folders]
    names = short_names([path.parent if path.name == "fit.nc" else path for path in paths])
    if len(set(names)) < len(names):
        raise InputError("The same fit is given twice. Name each folder once.")
    return names


def _read_labels(path: Path) -> Any:
    from bayesfert.specification.model_file import parse_toml, read_text
    from bayesfert.specification.specification import located

    try:
        with located(f"--labels {path}"):
            return parse_toml(read_text(path.expanduser()))
    except InputError as error:
        cause = str(error).replace("model file", "file of labels").replace("the model", "the labels")
        # A last line of its own is advice on models.
        cause = cause.rpartition("\n")[0] or cause
        advice = 'Write each name once, with quotes on both sides: "sex.male" = "Boy".'
        raise InputError(f"{cause}\n{advice}") from None
