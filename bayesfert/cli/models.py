"""The commands that take a model and birth histories: demo, check, fit, siblings and simulate."""

import re
import secrets
import time
import warnings
from contextlib import ExitStack, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesfert as bf
from bayesfert.cli.outputs import DATA_FILES, NOT_CONVERGED, Overwrite, add_report, tell, tell_place
from bayesfert.cli.start_up import load_engine, quick_start
from bayesfert.errors import BayesfertWarning, InputError, some
from bayesfert.limits import check_draws
from bayesfert.results.saving import FIT_FILES, OutputFolder, rescuing, write_results

_MODEL_HELP = "A model file, or the name of a built-in model such as dhs_joint."

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help=_MODEL_HELP)]
Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="A folder or workbook of tables, such as women and births, or a DHS, MICS or IPUMS file.",
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="OURS=THEIRS",
        help="Your name for a column, as in woman_id=mother_no, or several joined by +: an id of its parts, "
        "or a date as YEAR+MONTH. Repeat it for each column.",
    ),
]
Dates = Annotated[
    str | None,
    typer.Option(
        "--dates",
        metavar="KIND",
        help="How to read dates: cmc (century-month codes), decimal (exact years), dmy or mdy; "
        "or nepali, ethiopian or afghan for month codes in that calendar.",
    ),
]
Unit = Annotated[
    str | None,
    typer.Option(
        "--unit",
        metavar="UNIT",
        help="The unit of start, stop and ages at death: days, weeks, months or years.",
    ),
]
PoolWeights = Annotated[
    str | None,
    typer.Option(
        "--pool-weights",
        metavar="RULE",
        help="How much each pooled DHS survey counts: sample, equal, or populations as KE2014=10.9e6,UG2016=9.1e6.",
    ),
]
DropInvalid = Annotated[
    bool, typer.Option("--drop-invalid", help="Leave out, and list, the women whose records cannot be used.")
]
Seed = Annotated[
    int | None, typer.Option("--seed", metavar="N", min=0, help="The same seed gives the same results.")
]

Method = StrEnum("Method", ["nuts", "laplace", "mle"])
Sampler = StrEnum("Sampler", ["auto", "nutpie", "pymc"])
CHAINS = 4

FitMethod = Annotated[
    Method,
    typer.Option("--method", help="The full posterior, a quick approximation to it, or maximum likelihood."),
]
Chains = Annotated[int, typer.Option("--chains", metavar="N", min=1, help="The number of chains.")]
Cores = Annotated[
    int | None,
    typer.Option("--cores", metavar="N", min=1, help="The most threads to use. By default, all cores."),
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Draws = Annotated[
    int | None,
    typer.Option(
        "--draws",
        metavar="N",
        min=10,
        help="Draws in each chain. By default 1,000, and up to 4,000 if needed.",
    ),
]
SamplerName = Annotated[
    Sampler,
    typer.Option(
        "--sampler", help="For nuts: the fast guided sampler where it suits, or that library's own."
    ),
]

_TABLES = ("table.txt", "table.csv")


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep the population, its true parameters and the fit here."),
    ] = None,
    seed: Seed = 1,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a simulated population; show truth beside estimates."""
    output = None if out is None else OutputFolder(out, (*FIT_FILES, *DATA_FILES, "truth.csv"), overwrite)
    tell("Simulating a population and fitting its births and infant deaths. The first run also compiles.")

    with quick_start("nuts", None, report=False):
        from bayesfert.demo import beside_truth, population, truth
        from bayesfert.histories import write_histories

        histories = population(seed=seed)
        hide_fit_warnings()
        result = bf.Model.load("demo").fit(histories, seed=seed)

    def write(folder: Path) -> None:
        write_results(result, folder)
        write_histories(histories, folder)
        truth().to_csv(folder / "truth.csv", index=False)

    if output:
        output.fill(write)
    print(beside_truth(result))
    if output:
        tell(f"The population, its true parameters and the results are in {output.path}.")
        if not no_report:
            add_report(result, histories, output)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def check(
    data: Data,
    model_name: Annotated[str | None, typer.Option("--model", metavar="MODEL", help=_MODEL_HELP)] = None,
    columns: Columns = None,
    dates: Dates = None,
    unit: Unit = None,
    drop_invalid: DropInvalid = False,
    pool_weights: PoolWeights = None,
) -> None:
    """Check the data and account for every woman and child.

    Give total fertility, infant and under-five mortality and the heaping of deaths, where the data allow.
    With a model, also give each process's events and exposure, and what it censors or leaves out.
    """
    from bayesfert.checks.indicators import indicator_lines
    from bayesfert.episodes import describe
    from bayesfert.episodes.survey import survey_design

    model = None if model_name is None else bf.Model.load(model_name)
    histories = _read(data, model, columns, dates, drop_invalid, pool_weights, unit)
    if model is None:
        print(*describe(histories), *_dropped_lines(histories), *indicator_lines(histories), sep="\n")
        return
    episodes = model.episodes(histories)
    survey_design(episodes.model, episodes.histories)  # Refuses a design that a fit would refuse.
    print(*episodes.account(), *_dropped_lines(episodes.histories), *indicator_lines(histories), sep="\n")
    for warning in episodes.warnings:
        warnings.warn(warning, BayesfertWarning, stacklevel=1)


def fit(
    model_name: ModelName,
    data: Data,
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="The folder for summary.csv, run.json, fit.nc and report.html."),
    ],
    method: FitMethod = Method.nuts,
    sampler: SamplerName = Sampler.auto,
    seed: Seed = None,
    draws: Draws = None,
    chains: Chains = CHAINS,
    cores: Cores = None,
    columns: Columns = None,
    dates: Dates = None,
    unit: Unit = None,
    pool_weights: PoolWeights = None,
    drop_invalid: DropInvalid = False,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to birth histories.

    The exit status is 3 if the results were written but did not pass the convergence checks.
    """
    check_draws(draws, chains)
    output = OutputFolder(out, FIT_FILES, overwrite)

    with quick_start(method.value, cores, report=not no_report):
        model, histories, reading = _prepare_fit(
            model_name, data, columns, dates, drop_invalid, pool_weights, unit
        )
        loading = load_engine(method.value)
        result = model.fit(
            histories,
            method=method.value,
            seed=seed,
            draws=draws,
            chains=chains,
            cores=cores,
            sampler=sampler.value,
        )
        result.run["seconds"]["read"] = reading
        result.run["seconds"]["compile"] += loading

        try:
            output.fill(lambda folder: write_results(result, folder, histories.dropped))
        finally:
            # After saving, which a closed pipe must not prevent, and even if the disk was full.
            print(*result.run["account"], *_dropped_lines(histories, limit=10), "", result, sep="\n")
        tell_place(output, histories)
        if not no_report:
            add_report(result, histories, output)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def siblings(
    model_name: ModelName,
    data: Data,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the table and the three fits.")],
    process: Annotated[
        str | None, typer.Option(metavar="NAME", help="The child process, if the model has several.")
    ] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="Give a death or a yes/no the within-mother linear model.")
    ] = False,
    method: FitMethod = Method.nuts,
    sampler: SamplerName = Sampler.auto,
    seed: Seed = None,
    draws: Draws = None,
    chains: Chains = CHAINS,
    cores: Cores = None,
    columns: Columns = None,
    dates: Dates = None,
    unit: Unit = None,
    pool_weights: PoolWeights = None,
    drop_invalid: DropInvalid = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare siblings, beside the naive and multiprocess estimates.

    The exit status is 3 if the results were written but a fit did not pass the convergence checks.
    """
    check_draws(draws, chains)
    outputs = {
        "sibling": OutputFolder(out, (*FIT_FILES, *_TABLES), overwrite),
        **{name: OutputFolder(out / name, FIT_FILES, overwrite) for name in ("naive", "multiprocess")},
    }

    model, histories, reading = _prepare_fit(
        model_name, data, columns, dates, drop_invalid, pool_weights, unit
    )
    comparison = bf.compare_siblings(
        model,
        histories,
        process=process,
        linear=linear,
        method=method.value,
        seed=seed,
        draws=draws,
        sampler=sampler.value,
        chains=chains,
        cores=cores,
    )
    for result in comparison.fits.values():
        result.run["seconds"]["read"] = reading

    def write(folders: dict[str, Path]) -> None:
        for name, result in comparison.fits.items():
            folders[name].mkdir(exist_ok=True)
            write_results(result, folders[name], histories.dropped if name == "sibling" else None)
        for name in _TABLES:
            comparison.table.save(folders["sibling"] / name)

    left_out = _dropped_lines(histories, limit=10)
    try:
        with rescuing(lambda spare: write({name: spare / name for name in outputs} | {"sibling": spare})):
            # No file is moved into place before all are complete.
            with ExitStack() as stack:
                write({name: stack.enter_context(output.staged()) for name, output in outputs.items()})
            for name in outputs.keys() - comparison.fits.keys():
                # It may hold files of the user's, and then stays.
                with suppress(OSError):
                    outputs[name].path.rmdir()
    finally:
        # After saving, which a closed pipe must not prevent, and even if the disk was full.
        print(*comparison.fits["sibling"].run["account"], *left_out, "", comparison, sep="\n")
    tell_place(outputs["sibling"], histories)
    if not (comparison.complete and all(each.converged for each in comparison.fits.values())):
        raise typer.Exit(NOT_CONVERGED)


def simulate(
    model_name: ModelName,
    parameters: Annotated[
        str,
        typer.Option(
            metavar="FILE", help="A table of process, term, level and estimate, such as a summary.csv."
        ),
    ],
    women: Annotated[
        str,
        typer.Option(
            metavar="TABLE|N",
            help="A women table, or a number of women if the model uses none of their covariates.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for women.csv and births.csv.")],
    seed: Seed = None,
    columns: Columns = None,
    dates: Dates = None,
    unit: Unit = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw births and child deaths from a model and its parameters."""
    output = OutputFolder(out, DATA_FILES, overwrite)

    from bayesfert.episodes import describe
    from bayesfert.histories import write_histories
    from bayesfert.histories.readers.reading import read_women

    if seed is None:
        seed = secrets.randbits(31)
    population: Any = int(women) if re.fullmatch(r"-?[0-9]{1,18}", women) else women
    if isinstance(population, str) and (columns or dates or unit):
        population = read_women(women, columns=column_names(columns), dates=dates, unit=unit)
    histories = bf.Model.load(model_name).simulate(population, parameters, seed=seed)
    output.fill(lambda folder: write_histories(histories, folder))
    print(*describe(histories), f"Seed: {seed}", sep="\n")
    tell(f"The tables are in {output.path}.")


def _read(
    data: str,
    model: "bf.Model | None",
    pairs: Columns,
    dates: Dates,
    drop: bool,
    weights: PoolWeights,
    unit: Unit,
) -> "bf.Histories":
    """Read DATA with the covariates that the model needs. ``pairs`` are the values of ``--column``."""
    from bayesfert.specification.specification import variables_to_read

    return bf.read_histories(
        data,
        columns=column_names(pairs),
        dates=dates,
        unit=unit,
        variables=variables_to_read(model),
        drop_invalid=drop,
        pool_weights=weights,
    )


def column_names(pairs: Columns) -> dict[str, str]:
    names: dict[str, str] = {}
    for pair in pairs or []:
        ours, _, theirs = (part.strip() for part in pair.partition("="))
        if not ours or not theirs:
            raise InputError(
                f"--column '{pair}' cannot be read. Write OURS=THEIRS, as in woman_id=mother_no."
            )
        if names.setdefault(ours, theirs) != theirs:
            raise InputError(f"--column gives '{ours}' two names, '{names[ours]}' and '{theirs}'. Keep one.")
    return names


def _prepare_fit(model_name: str, data: str, *options: Any) -> tuple["bf.Model", "bf.Histories", float]:
    """The model, the women that it can use, and the seconds that reading them took."""
    from bayesfert.episodes import complete_cases

    hide_fit_warnings()
    model = bf.Model.load(model_name)
    started = time.perf_counter()
    histories = complete_cases(model, _read(data, model, *options))
    return model, histories, time.perf_counter() - started


def hide_fit_warnings() -> None:
    """The verdict is printed with the results."""
    from bayesfert.results.record import FitWarning

    warnings.simplefilter("ignore", FitWarning)


def _dropped_lines(histories: "bf.Histories", limit: int | None = None) -> list[str]:
    """The women who were left out, by reason: all of them, or the first few for each reason."""
    return [
        f"Women left out ({reason}): {some(ids, limit or len(ids))}"
        for reason, ids in histories.dropped.groupby("reason", sort=False)["woman_id"]
    ]
