"""Fit the paper's models to a population drawn from its joint model, and give its period effects."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayesfert.comparisons.effects import without_effects
from bayesfert.errors import BayesfertWarning
from bayesfert.histories import Histories
from bayesfert.model import Fit, Model
from bayesfert.presentation.plots import plot_curves
from bayesfert.studies.calibration import ramps
from bayesfert.studies.fitting import Fitter, agreement, recovery
from bayesfert.studies.kravdal_2002 import paper
from bayesfert.studies.kravdal_2002.paper import ANCHOR, EARLY_YEAR, IN_1965, IN_1997, LAST_YEAR, LATER, SD
from bayesfert.studies.reproduction import Cell, Options, Reproduction, Table, crossed

#: The women of the main population, and of the one with two effects. Fewer would have hardly a fourth birth
#: before the first node.
SIZES, QUICK_SIZES = (paper.WOMEN, 200_000), (80_000, 80_000)

_CALIBRATION = (
    "The register is private, so the published joint model is taken as the truth: its sd, and its period "
    "effects for 1997. Its other coefficients are unpublished. Ours are fitted to Norway's cohort fertility "
    "by age and birth order. Nothing is fitted to the separate or the proxy models."
)
_FIGURES = (
    "Our copy of the paper lacks its figures, so the comparison is with the values in its text. Our curves "
    "are the paper's in kind, but cannot be checked against them point by point."
)

BIRTHS = {
    "first_young": "First births, age 15-30",
    "first_old": "First births, age 30-40",
    "second": "Second births",
    "third": "Third births",
    "fourth": "Fourth births",
}
_YLABEL = "Birth rate (1977 = 1)"


def run(options: Options) -> Reproduction:
    """Figures 2 and 3, Note 4, the other models of the period, and the variants of the joint model."""
    options.refuse("data", "replications", "scheduler")
    (women, fewer), joint = QUICK_SIZES if options.quick else SIZES, Model.load("kravdal_2002")
    fit, histories, two = Fitter(options), paper.population(women, options.seed), paper.two_effects(joint)
    main = {
        "separate": without_effects(joint),
        "joint": joint,
        "proxy": paper.proxy(joint),
        "unsplit": paper.unsplit(joint),
    }
    fits = {name: fit(name, model, histories) for name, model in main.items()}
    periods = {name: fit(name, model, histories) for name, model in paper.period_models(joint).items()}
    older = age_at_risk(histories, LAST_YEAR) - age_at_risk(histories, ANCHOR)
    needless = fit("two effects, where there is one", two, histories, may_collapse=True)
    # There the true correlation is 1, so only another population can show what a second effect changes.
    histories = two.simulate(paper.basis(fewer), paper.two_effects_parameters(), seed=options.seed)
    fits["two-effects"] = fit("two effects", two, histories)
    variants = {
        ("one effect", "joint"): fits["joint"],
        ("one effect", "no split at 30"): fits["unsplit"],
        ("one effect", "two effects"): needless,
        ("two effects", "joint"): fit("one effect, where there are two", joint, histories),
        ("two effects", "two effects"): fits["two-effects"],
    }

    cells = comparison(fits)
    found = {
        "note-4": note_4(cells),
        "period-effects": period_table(fits),
        "period-models": period_models_table({name: fits[name] for name in ("joint", "separate")} | periods),
        "variants": variants_table(variants, fewer),
        "recovery": recovery(fits["joint"], paper.true_parameters()),
    }

    def against_paper(what: str, table: str, model: str) -> str:
        own = [cell for cell in cells if (cell.table, cell.column) == (table, model)]
        return agreement(what, {cell.row.split()[0]: (cell.ours, cell.published) for cell in own})

    second = period_curve(fits["joint"], "second").loc[ANCHOR:, "estimate"]
    notes = [
        f"One population of {women:,} women, from seed {options.seed}, with exact dates. The fits are by "
        "maximum likelihood, and mc_error is their standard error.",
        _CALIBRATION,
        _FIGURES,
        f"The joint model: {found['recovery'].note} Its sd is {cells[-1].ours:.3f} (standard error "
        f"{cells[-1].mc_error:.3f}), against the paper's 0.893 (0.009). After 1977 its second-birth rate is "
        f"more than 10% lower at {(second < 0.9).sum()} of the nodes, against the paper's two.",
        *(against_paper(f"1997 against 1977, {name}", "note-4", name) for name in ("separate", "proxy")),
        against_paper("1965 against 1977, separate", "text", "separate"),
        f"The women at risk of a second birth are {older:.1f} years older in 1997 than in 1977, against the "
        f"paper's {paper.OLDER:.0f}.",
        _sharper_note(fits["separate"], periods["born from 1941"]),
        *fit.notes(),
    ]
    return Reproduction(
        "Kravdal (2002): period trends in Norway's birth rates, separately and jointly",
        found,
        cells,
        figures={"figure-2": figure_2(fits), "figure-3": figure_3(fits)},
        notes=notes,
        fits=fits,
        converged=fit.converged,
    )


def period_curve(fit: Fit, process: str, years: Sequence[float] | None = None) -> pd.DataFrame:
    """The period effect in these years, or at the nodes and in 1997."""
    with warnings.catch_warnings():
        # The study's notes give the verdict of each fit, once.
        warnings.simplefilter("ignore", BayesfertWarning)
        return fit.curve(process, "year", anchor=ANCHOR, at=years or [*_nodes(fit, process), LAST_YEAR])


def period_effect(fit: Fit, process: str, year: float = LAST_YEAR) -> tuple[float, float]:
    """A year's rate relative to 1977, and its standard error."""
    estimate, lower, upper = period_curve(fit, process, [year]).iloc[0]
    return estimate, estimate * math.log(upper / lower) / (2 * ndtri(0.975))


def age_at_risk(histories: Histories, date: float) -> float:
    """The mean age of the women under 40 who have one child at this date."""
    age = date - histories.women["birth_date"].to_numpy()
    children = np.bincount(histories.mother, histories.births["birth_date"] <= date, len(age))
    return age[(children == 1) & (age < 40)].mean()


def _sharper_note(everyone: Fit, younger: Fit) -> str:
    def fall(fit: Fit, birth: str) -> float:
        return math.log(period_effect(fit, birth, EARLY_YEAR)[0])

    changes = ", ".join(
        f"{fall(younger, own) / fall(everyone, own) - 1:+.0%} for {own} births" for own in LATER
    )
    return (
        f"Without the cohorts of 1936-40, the fall in the log rate from 1965 to 1977 changes by {changes}. The "
        f"paper has roughly {paper.SHARPER:+.0%}, and does not say for which birth."
    )


def comparison(fits: Mapping[str, Fit]) -> list[Cell]:
    """The estimates that the paper prints. Those of the joint model are the truth of the simulation."""
    cells = []
    for table, year, models in (("note-4", LAST_YEAR, IN_1997), ("text", EARLY_YEAR, {"separate": IN_1965})):
        for model, values in models.items():
            for birth, value in values.items():
                row, ours = f"{birth} births, {int(year)}", period_effect(fits[model], birth, year)
                cells.append(Cell(table, model, row, value, *ours, model == "joint"))
    sd = fits["joint"].summary().iloc[-1]
    return [*cells, Cell("text", "joint", "sd of the effect", SD, sd["estimate"], sd["sd"], True)]


def note_4(cells: list[Cell]) -> Table:
    frame = pd.DataFrame(cells).query("table == 'note-4'")[["column", "row", "published", "ours", "mc_error"]]
    frame = frame.rename(columns={"column": "model"}).assign(ratio=frame["ours"] / frame["published"])
    note = "The joint model's values are the truth of the simulation. The others are the test."
    return Table("Note 4. Birth rates in 1997, relative to 1977", frame, note, decimals=2)


def period_table(fits: Mapping[str, Fit]) -> Table:
    curves = {
        (name, birth): period_curve(fits[name], birth)
        for birth in BIRTHS
        for name in IN_1997
        if birth in fits[name].model.processes
    }
    frame = pd.concat(curves, names=["model", "process"])
    shown = pd.DataFrame({f"{birth}, {name}": own["estimate"] for (name, birth), own in curves.items()})
    shown = shown.rename(index="{:g}".format).reset_index()
    note = "The year 1977.5 is the middle of 1977. The CSV file also has the 95% intervals."
    return Table("Figures 2 and 3 as numbers", frame.reset_index(), note, shown, decimals=2)


def period_models_table(fits: Mapping[str, Fit]) -> Table:
    # Nobody is 30 before 1966, so the early year is the first node that all the models have.
    values = [
        (name, f"{birth}, {int(year)}", *period_effect(fit, birth, year))
        for name, fit in fits.items()
        for year in (1967.5, LAST_YEAR)
        for birth in LATER
    ]
    frame = pd.DataFrame(values, columns=["model", "row", "estimate", "sd"])
    note = (
        "Birth rates relative to 1977, with standard errors in brackets. Only the joint model has the effect. "
        "The separate model has period, age and duration, and the last three rows are that model for a part of "
        "the ages or cohorts. In the truth of the simulation, the period effects are the same at all ages."
    )
    shown = crossed(frame, ["model"], "row", "estimate", "sd")
    return Table("Period effects with fewer controls, and by age", frame, note, shown)


def variants_table(fits: Mapping[tuple[str, str], Fit], women: int) -> Table:
    """From the fits by their population and model."""
    values = []
    for key, fit in fits.items():
        values += [(*key, f"{birth}, 1997", *period_effect(fit, birth)) for birth in LATER]
        effects = fit.summary().query("process == 'effects'")
        values += [(*key, f"{row.term} {row.level}", row.estimate, row.sd) for row in effects.itertuples()]
    keys = ["population", "model"]
    frame = pd.DataFrame(values, columns=[*keys, "row", "estimate", "sd"])
    note = (
        "Standard errors are in brackets. The effect fertility acts on the first two births, and quantum, "
        f"where there is one, on the next two. The second population, of {women:,} women, has two effects "
        f"with sd {SD} and an assumed correlation of {paper.CORRELATION}. Both have the same true period "
        "effects."
    )
    return Table("Variants of the joint model", frame, note, crossed(frame, keys, "row", "estimate", "sd"))


def figure_2(fits: Mapping[str, Fit]) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name, letter in zip(panels, ("separate", "joint"), "ab", strict=True):
        plot_curves({label: period_curve(fits[name], birth) for birth, label in BIRTHS.items()}, ax=axes)
        axes.set(title=f"Figure 2{letter}. Period effects, {name}", xlabel="", ylabel=_YLABEL)
        axes.label_outer()
    panels[1].get_legend().remove()
    return figure


def figure_3(fits: Mapping[str, Fit]) -> Figure:
    figure, truth = Figure(figsize=(12, 7), layout="constrained"), paper.true_parameters()
    *panels, spare = figure.subplots(2, 3).flat
    for axes, (birth, label), letter in zip(panels, BIRTHS.items(), "abcde", strict=True):
        curves = {name: period_curve(fits[name], birth) for name in ("separate", "joint")}
        years = curves["joint"].index.to_numpy()
        slopes = truth.loc[(truth["process"] == birth) & (truth["term"] == "year"), "estimate"].to_numpy()
        true = np.exp(ramps(years, _nodes(fits["joint"], birth), ANCHOR) @ slopes)
        axes.plot(years, true, "k:", linewidth=1, zorder=3, label="truth of the simulation")
        if birth in LATER:
            published = [IN_1997[name][birth] for name in curves]
            axes.plot(
                [LAST_YEAR] * 2, published, "ko", fillstyle="none", zorder=3, label="published, for 1997"
            )
        plot_curves(curves, ax=axes).set(title=f"Figure 3{letter}. {label}", xlabel="", ylabel=_YLABEL)
        axes.get_legend().remove()
    spare.legend(*panels[-1].get_legend_handles_labels(), loc="center", frameon=False)
    spare.set_axis_off()
    return figure


def _nodes(fit: Fit, process: str) -> tuple[float, ...]:
    return next(f.knots for f in fit.model.processes[process].formulas["formula"].factors if f.name == "year")
