"""What the reader of any simulated result must be told: of weights, of deaths, and of the simulation's noise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterator, Sequence

import pandas as pd

from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.survey import design_parts
from bayesfert.errors import BayesfertWarning, some
from bayesfert.histories import Histories
from bayesfert.simulation.unmodelled import remembers_deaths, unmodelled_deaths
from bayesfert.specification import Birth, ChildDeath, ChildOutcome, Specification

#: A smaller share of children without an outcome hardly moves a prediction.
_FEW_LACKING = 0.05


def weighting_notes(model: Specification, histories: Histories) -> Iterator[str]:
    """What an average over these women does with their survey's design."""
    parts = design_parts(histories)
    if model.survey.weights:
        yield "The women count by the survey's weights."
    elif "weights" in parts:
        yield (
            "The data's weights are ignored, as in the fit, so this describes the sample and not the "
            "population. To use them, fit with weights = true under [survey]."
        )
    if model.survey.clusters:
        yield "The intervals allow for the clusters in the coefficients, and take the women as given."
    elif "clusters" in parts:
        yield "The data's clusters are ignored, as in the fit, so the intervals may be too narrow."


def death_notes(model: Specification, real: Histories | None, bereaved: bool | None = None) -> Iterator[str]:
    """Which children die, where a formula uses their deaths. An invented woman has no ``real`` histories."""
    until = max((process.ages[1] for process in model.of_type(ChildDeath).values()), default=0)
    if bereaved is not None:
        lag = max(p.death_lag for p in model.of_type(Birth).values() if p.sees_deaths)
        later = f", which acts on births from {lag:g} years later (death_lag)" if lag else ""
        yield f"With last_child_dead true, every child dies at birth{later}. With it false, none dies."
    elif real is not None and unmodelled_deaths(model, Lives.of(real)):
        yield (
            "Deaths at ages or of children that the model does not cover are drawn at random, as often as the "
            "real ones and alike for all mothers, since its formulas use them."
        )
    elif until < math.inf and model.of_type(Birth) and remembers_deaths(model):
        later = f" after age {until:.3g}" if until else ""
        source = "only histories could supply them" if real is None else "nor have these histories"
        yield (
            f"The model has no child deaths{later}, and {source}. So none is simulated, and any births or "
            "deaths that they would lead to are missing."
        )


def donor_notes(model: Specification, histories: Histories, held: Collection[str] = ()) -> Iterator[str]:
    """On the children's covariates, which no process explains."""
    made = {"sex", *held, *(process.outcome for process in model.of_type(ChildOutcome).values())}
    drawn = [name for name in model.covariates if name in {*table_columns(histories, "births")} - made]
    if drawn and model.of_type(Birth):
        yield (
            f"Simulated children take {some(drawn)} from real children drawn at random. So that does not vary with "
            "the mother, the date or the scenario, unless you give it a child_outcome process."
        )


def lacking_cautions(model: Specification, histories: Histories, held: Collection[str] = ()) -> Iterator[str]:
    """Where the children in a group ``missing`` would be others in simulated lives than in the real ones."""
    births, outcomes = histories.births, model.of_type(ChildOutcome).values()
    grouped = {name for p in model.processes.values() if p.missing == "group" for name in p.columns}
    ago = histories.women["end_date"].to_numpy(float)[histories.mother] - births["birth_date"].to_numpy(float)
    for name in sorted(grouped & {*table_columns(histories, "births")} - {*held}):
        lacks, drawn = births[name].isna().to_numpy(), [p for p in outcomes if p.outcome == name]
        if lacks.all() or not lacks.any() or any(p.where for p in drawn):
            continue
        by_date = model.of_type(Birth) and abs(ago[lacks].mean() - ago[~lacks].mean()) > ago.std() / 2
        if (drawn and lacks.mean() > _FEW_LACKING) or by_date:
            instead = (
                "every simulated child has it" if drawn else "simulated children of all dates lack it alike"
            )
            yield (
                f"{lacks.mean():.0%} of the real children lack {name} and form a group of their own, but {instead}. "
                f"That biases the simulated risks. If it was asked only of recent births, give {name} a "
                'child_outcome process with a where such as "years_ago < 5".'
            )


def noise_notes(table: pd.DataFrame, size: int) -> Iterator[str]:
    """On the rows of a summary that the simulation leaves empty or rough."""
    unknown = table[table["estimate"].isna() & table["measure"].isin(["prediction", "base", "scenario"])]
    if len(unknown):
        yield f"Left empty, since too few simulated lives get that far: {some(unknown['quantity'].unique())}."
    if len(rough := table[table["rough"]]):
        names = some(rough["quantity"].unique(), 15)
        yield (
            f"The simulation's noise is large beside the posterior's spread for {names}. "
            f"Before you quote those intervals, try size={4 * size}."
        )


def warn(cautions: Sequence[str]) -> None:
    """Issue warnings in the name of whoever called the public function."""
    for caution in cautions:
        warnings.warn(caution, BayesfertWarning, stacklevel=3)
