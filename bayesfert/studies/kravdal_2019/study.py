"""Run the paper's experiments, and set our result beside every cell of its tables."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfert.episodes.coding import piece_labels
from bayesfert.errors import counted
from bayesfert.histories import Histories
from bayesfert.histories.readers.reading import read_women
from bayesfert.model import Fit
from bayesfert.results.summary import NAME_COLUMNS
from bayesfert.studies.calibration import COLUMNS
from bayesfert.studies.fitting import posterior
from bayesfert.studies.kravdal_2019 import paper, varying_effects
from bayesfert.studies.kravdal_2019.paper import DEATH, TABLES, TREND, Column
from bayesfert.studies.replication.results import Replications
from bayesfert.studies.replication.runner import Plan, run_plans
from bayesfert.studies.reproduction import Cell, Options, Reproduction, Table

QUICK_WOMEN, QUICK_REPLICATIONS = 30_000, 4
DRAWS, CHAINS = 1000, 2
_MAIN = ("main", 100)

_CALIBRATION = (
    "The effects on mortality are the paper's. It does not publish the fertility coefficients or the "
    "mortality intercept: ours are fitted to Norway's cohort fertility by age and birth order and to its "
    "infant mortality, with assumed differences by education. None was fitted to the paper's estimates."
)

#: A cell agrees if it is within this, plus so many of our Monte Carlo errors, of the published value.
TOLERANCE, ERRORS = 0.03, 3

_INTERVALS = dict(zip(["1", "2", "3", "4", "5-6", "7-9", "10+"], paper.INTERVALS, strict=True))
_VARIABLES = {"mother_age": "Maternal age", "birth_year": "Birth year", "interval": "Previous interval"}
_VARIABLES |= {"order": "Birth order", "education": "Education", "sd": "Sd of", "corr": "Correlation"}
_MEASURES = ["mean", "mc_error", "rmse", "coverage", "replications"]

Name = tuple[str, str, str]

RULE = f"{TOLERANCE} plus {ERRORS} Monte Carlo errors"
_BLOCKS = {"Age": ["mother_age"], "Year": ["birth_year"], "Interval, order": ["interval", "order"]}


def run(options: Options) -> Reproduction:
    """Tables 2 to 7, A-1 and A-2, Figure 1, each estimator's accuracy, one posterior, and varying effects."""
    options.refuse("data")
    women = QUICK_WOMEN if options.quick else paper.WOMEN
    count = options.replications or (QUICK_REPLICATIONS if options.quick else None)
    basis = read_women(paper.basis(women))
    experiments = paper.experiments(basis, options.seed) | varying_effects.experiments(basis, options.seed)
    plans = {
        (scenario, size): Plan(experiment, count or size, options.out / "replications" / f"{scenario}-{size}")
        for (scenario, size), experiment in experiments.items()
    }
    finished = run_plans(list(plans.values()), options.cores, options.scheduler, options.progress)
    results = dict(zip(plans, finished, strict=True))
    main, _, folder = plans[_MAIN]
    assert folder is not None
    sample = main.population(1)
    # It is kept in the folder of its experiment, so that it too is resumed.
    if not (path := folder / "posterior.nc").exists():
        # Among 127 parameters, two chains now and then leave one R-hat just over the limit by chance.
        attempts = [{"draws": DRAWS, "chains": n, "progress": options.progress} for n in (CHAINS, 2 * CHAINS)]
        posterior(main.model, sample, options, *attempts).save(path)
    fit = Fit.load(path)

    cells = all_cells(results, sample)
    found = {f"table-{name.lower()}": paper_table(name, cells) for name in TABLES}
    found["table-4-posterior"] = posterior_table(fit)
    found |= {"agreement": agreement(cells), "accuracy": accuracy(cells)}
    found["varying-effects"] = varying_effects.bias_table(results)
    failures = [f"{own}, {line}" for (own, _), result in results.items() for line in result.failure_lines()]
    sizes = " or ".join(map(str, sorted({result.count for result in finished})))
    lost = any(result.failures["estimator"].value_counts().max() == result.count for result in finished)
    notes = [
        f"Populations of {women:,} women, {sizes} for each estimator, from seed {options.seed}.",
        _CALIBRATION,
        _agreement_note(cells),
        *(failures or ["No fit failed."]),
        f"The posterior: {fit.verdict}",
    ]
    return Reproduction(
        "Kravdal (2019): maternal age, birth year and infant mortality",
        found,
        comparison(cells),
        figures={"figure-1": figure_1(cells)},
        notes=notes,
        fits={"posterior": fit},
        converged=fit.converged and not lost,
    )


def _agreement_note(cells: pd.DataFrame) -> str:
    cells = cells[~cells["reference"]]
    missed = cells[~cells["agrees"]].groupby("table").size()
    where = ", ".join(f"{count} in Table {name}" for name, count in missed.items())
    return (
        f"{cells['agrees'].sum()} of {len(cells)} published estimates ({cells['agrees'].mean():.1%}) are "
        f"matched within {RULE}. " + (f"{counted(missed.sum(), 'miss', 'misses')}: {where}." if where else "")
    ).strip()


def published(table: str) -> pd.DataFrame:
    """``variable, group, true``, and the paper's estimates in columns that are named from ``1`` up."""
    file = Path(__file__).with_name("published.csv")
    rows = pd.read_csv(file, dtype={"table": str, "group": str}).fillna({"group": ""})
    rows["row"] = (rows["variable"].replace(_VARIABLES) + " " + rows["group"]).str.strip()
    return rows[rows["table"] == table].reset_index(drop=True)


def parameter(column: Column, variable: str, group: str) -> Name:
    """The name in our results of what the paper shows in this row."""
    if variable in ("sd", "corr"):
        return "effects", variable, group or "fertility,frailty"
    if variable in paper.EXTRA:
        return DEATH, paper.EXTRA[variable], ""
    if variable == "interval":
        return DEATH, variable, _INTERVALS[group]
    if variable == "birth_year" and not group:
        return DEATH, TREND, ""
    if variable in paper.SCALES and (column.age if variable == "mother_age" else column.year) != 1:
        cuts = column.cuts(variable)
        return DEATH, variable, piece_labels(cuts)[np.searchsorted(cuts, int(group), side="right")]
    return DEATH, variable, group


def all_cells(results: Mapping[tuple[str, int], Replications], sample: Histories) -> pd.DataFrame:
    """One row for each published estimate. ``sample`` is a population, to weight ages and years by births.

    ``reference`` marks the cells that are zero by definition, and ``agrees`` those within the tolerance.
    """
    parts = []
    for table, (_, columns) in TABLES.items():
        rows = published(table)
        for position, column in enumerate(columns, 1):
            own = rows.assign(published=rows[str(position)]).dropna(subset="published")
            names = [parameter(column, *row) for row in zip(own["variable"], own["group"], strict=True)]
            truth = _truth(column, own, names, sample)
            result = results[paper.experiment_of(column)]
            if column.replications < paper.experiment_of(column)[1]:
                result = _first(result, column.replications)
            summary = result.summary(truth)
            summary = summary[summary["estimator"] == column.estimator].set_index(COLUMNS[:3])
            ours = summary[_MEASURES].reindex(names).set_axis(own.index).fillna({"replications": 0})
            reference = np.array([name in _references(column) for name in names])
            ours.loc[reference] = [0.0, 0.0, np.nan, np.nan, result.count]
            failed = (result.failures["estimator"] == column.estimator).sum()
            own = own[["table", "row", "variable", "group", "published"]].join(ours)
            parts.append(
                own.assign(column=column.label, reference=reference, fits=result.count, failed=failed)
            )
    cells = pd.concat(parts, ignore_index=True).rename(columns={"mean": "ours"})
    allowed = TOLERANCE + ERRORS * cells["mc_error"].fillna(0)
    return cells.assign(agrees=(cells["ours"] - cells["published"]).abs() <= allowed)


def _references(column: Column) -> set[Name]:
    rows = [("mother_age", "30"), ("interval", "3"), ("order", "1"), ("education", "10")]
    rows += [("birth_year", "1980")] if isinstance(column.year, int) else []
    return {parameter(column, *row) for row in rows}


def _truth(column: Column, rows: pd.DataFrame, names: list[Name], sample: Histories) -> pd.DataFrame:
    """The true values. That of a group is the mean over its births, less the mean in the reference group."""
    truth = dict(zip(names, rows["true"], strict=True))
    year = sample.births["birth_date"].to_numpy(int)
    values = {
        "birth_year": year,
        "mother_age": year - sample.women["birth_date"].to_numpy(int)[sample.mother],
    }
    for variable, (scale, reference) in paper.SCALES.items():
        if variable == "mother_age":
            effects = np.array(list(paper.MORTALITY[variable].values()))
        elif isinstance(column.year, int):
            effects = paper.MORTALITY[TREND][""] * np.array(scale)
        else:
            continue
        # One more in each, so that a year without births in a small sample keeps its own value.
        births = np.bincount(values[variable] - scale.start, minlength=len(scale)) + 1
        groups = pd.Series([parameter(column, variable, str(value)) for value in scale])
        means = pd.Series(births * effects).groupby(groups).sum() / pd.Series(births).groupby(groups).sum()
        truth |= (means - means[parameter(column, variable, str(reference))]).to_dict()
    return pd.DataFrame([(*name, value) for name, value in truth.items()], columns=COLUMNS)


def _first(result: Replications, count: int) -> Replications:
    fewer = copy.copy(result)
    fewer.count = min(count, result.count)
    fewer.estimates = result.estimates[result.estimates["replication"] <= count]
    fewer.failures = result.failures[result.failures["replication"] <= count]
    return fewer


def paper_table(name: str, cells: pd.DataFrame) -> Table:
    """One of the paper's tables, with our mean and its Monte Carlo error beside each published value."""
    rows, cells = published(name).set_index("row"), cells[cells["table"] == name]
    frame = rows[["true"]].copy()
    shown = pd.DataFrame({"True": rows["true"].map("{:.2f}".format)})
    counts = []
    for label, own in cells.set_index("row").groupby("column", sort=False):
        for measure in ("published", "ours", "mc_error", "rmse", "coverage", "replications"):
            frame[f"{label}: {measure}"] = own[measure]
        trend = (own["variable"] == "birth_year") & (own["group"] == "")
        decimals = trend.map({True: 3, False: 2})
        shown[f"{label}: paper"] = pd.Series(map("{:.{}f}".format, own["published"], decimals), own.index)
        shown[f"{label}: ours"] = pd.Series(map(_ours, own.itertuples(), decimals + 1), own.index)
        fits, failed = own["fits"].iloc[0], own["failed"].iloc[0]
        counts.append(f"{label}: {fits}" + (f", of which {failed} failed" if failed else ""))
    note = (
        "Log odds of infant death. A group stands in the row of its first age or year. Ours is the mean over "
        f"the simulated populations, with its Monte Carlo error. * marks a miss: further than {RULE} from "
        "the paper. [n] is the number of populations that gave an estimate, where some did not.\n\n"
        f"Populations: {'; '.join(counts)}."
    )
    title = f"Table {name}. {TABLES[name][0]}"
    return Table(title, frame.reset_index(), note, shown.rename_axis("").reset_index())


def _ours(cell: pd.Series, decimals: int) -> str:
    if cell.reference:
        return "0"
    if np.isnan(cell.ours):
        return "none*"
    error = "" if np.isnan(cell.mc_error) else f" ({cell.mc_error:.{decimals}f})"
    count = f" [{cell.replications:.0f}]" if cell.replications < cell.fits - cell.failed else ""
    return f"{cell.ours:z.{decimals}f}{error}{count}{'' if cell.agrees else '*'}"


def comparison(cells: pd.DataFrame) -> list[Cell]:
    """The true effects and the reference groups are marked, since they cannot fail to agree."""
    inputs = [
        Cell(name, "true", row, value, value, 0.0, True)
        for name in TABLES
        for row, value in published(name)[["row", "true"]].to_numpy(object)
    ]
    columns = ["table", "column", "row", "published", "ours", "mc_error", "reference"]
    estimates = [Cell(*row) for row in cells[columns].to_numpy(object)]
    return sorted(inputs + estimates, key=lambda cell: cell.table)


def agreement(cells: pd.DataFrame) -> Table:
    cells = cells[~cells["reference"]].assign(gap=lambda own: (own["ours"] - own["published"]).abs())
    rows = [
        {
            "Table": name,
            "Cells": len(own),
            "Agree": int(own["agrees"].sum()),
            "Share": own["agrees"].mean(),
            f"Share within {TOLERANCE} alone": (own["gap"] <= TOLERANCE).mean(),
            "Median gap": own["gap"].median(),
        }
        for name, own in [*cells.groupby("table"), ("All", cells)]
    ]
    note = (
        f"A cell agrees if it is within {RULE} of the paper. True effects and reference groups are left out."
    )
    return Table("Agreement with the paper", pd.DataFrame(rows), note)


def accuracy(cells: pd.DataFrame) -> Table:
    rows = []
    for (table, label), own in cells[~cells["reference"]].groupby(["table", "column"], sort=False):
        row = {"Table": table, "Column": label, "Fits": own["fits"].iloc[0], "Failed": own["failed"].iloc[0]}
        for block, variables in _BLOCKS.items():
            chosen = own[own["variable"].isin(variables)]
            row[f"{block}: RMSE"] = np.sqrt((chosen["rmse"] ** 2).mean())
            row[f"{block}: coverage"] = chosen["coverage"].mean()
        rows.append(row)
    note = (
        "Root mean squared error, and the share of 95% intervals that hold the truth, over the coefficients "
        "of maternal age, of birth year, and of interval and order. The truth of a group of ages or years is "
        "the mean over its births, less that of the reference group. In Table A-2 it is the effect of age "
        "alone. Each table's CSV file has these measures for every coefficient."
    )
    return Table("The accuracy of each estimator", pd.DataFrame(rows), note)


def posterior_table(fit: Fit) -> Table:
    """Table 4 from one population, summarised by ArviZ."""
    import arviz as az

    rows, column = published("4"), TABLES["4"][1][0]
    names = [parameter(column, *row) for row in zip(rows["variable"], rows["group"], strict=True)]
    summary, ess = fit.summary(), ["ess_bulk", "ess_tail"]
    measures = pd.DataFrame(az.summary(fit.idata, round_to="none"))[["mean", "sd", "mcse_mean", "r_hat"]]
    measures = measures.reset_index(drop=True).astype(float).join(summary[["lower", "upper", *ess]])
    assert np.allclose(measures["mean"], summary["estimate"]), "the rows are matched by position"
    measures.index = pd.MultiIndex.from_frame(summary[NAME_COLUMNS])
    frame = (
        rows[["row", "true"]].assign(published=rows["2"]).join(measures.reindex(names).set_axis(rows.index))
    )
    frame = frame[["row", "true", "published", "mean", "sd", "lower", "upper", "mcse_mean", *ess, "r_hat"]]
    held = frame["true"].between(frame["lower"], frame["upper"]).sum()
    note = (
        f"One population of {fit.run['women']:,} women. The published column is the paper's mean over 100. "
        f"{held} of the {frame['mean'].count()} intervals (95%) hold the true value. {fit.verdict}"
    )
    shown = frame.assign(**{name: frame[name].round().astype("Int64").astype(object) for name in ess})
    return Table("Table 4 from one posterior", frame, note, shown)


def figure_1(cells: pd.DataFrame) -> Figure:
    """The effect of maternal age in the sibling models of Table A-1."""
    figure = Figure(figsize=(8, 5))
    axes = figure.subplots()
    axes.plot(
        paper.AGES, list(paper.MORTALITY["mother_age"].values()), color="black", linewidth=3, label="True"
    )
    ages = cells[(cells["table"] == "A-1") & (cells["variable"] == "mother_age")]
    for label, own in ages.groupby("column", sort=False):
        first, error = own["group"].astype(int), 2 * own["mc_error"].fillna(0)
        (line,) = axes.plot(first, own["ours"], label=f"Widths: {label}")
        axes.fill_between(first, own["ours"] - error, own["ours"] + error, color=line.get_color(), alpha=0.15)
        axes.plot(first, own["published"], "o", color=line.get_color(), markersize=4, fillstyle="none")
    axes.set(xlabel="Maternal age (the first of each group)", ylabel="Effect on the log odds of infant death")
    axes.set_title(
        "Figure 1. Sibling models with both age and birth year\n"
        "Lines: ours, with two Monte Carlo errors. Circles: the paper.",
        fontsize=11,
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=2, loc="upper right")
    return figure
