"""A model and its data, made ready for any method of inference."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bayesfert.episodes import Episodes
from bayesfert.episodes.lives import table_columns
from bayesfert.episodes.survey import SurveyDesign, survey_design, survey_statement
from bayesfert.errors import InputError
from bayesfert.histories import Histories
from bayesfert.likelihood.effects.distributions import Grid, components_of
from bayesfert.likelihood.grouped import GroupedLikelihood
from bayesfert.likelihood.integrated import IntegratedLikelihood
from bayesfert.likelihood.kernels import LATTICE_AXES, MOST_AXES
from bayesfert.likelihood.kernels.warm_up import compile_draws, compile_kernels, compile_shifted
from bayesfert.likelihood.layout import Layout
from bayesfert.likelihood.simultaneous import ReducedForm, SimultaneousLikelihood
from bayesfert.posterior.priors import Priors, resolve_priors
from bayesfert.posterior.start import starting_point
from bayesfert.simulation.parameters import Parameters
from bayesfert.specification import Specification


class Problem(ABC):
    """What the one driver needs of any model."""

    model: Specification
    layout: Layout
    priors: Priors
    #: With ``evaluate``, ``value`` and ``axes``, as :class:`IntegratedLikelihood` has them.
    likelihood: Any
    warnings: list[str]
    survey: SurveyDesign | None = None
    #: Whether the effects can be integrated out, and whether by expectation propagation.
    integrable, propagable = True, False

    @property
    def loading_grams(self) -> dict[str, np.ndarray]:
        """For each process that has a formula for its loading, the mean products of that formula's columns."""
        return {}

    @abstractmethod
    def warm_up(self, sampling: bool = False) -> None:
        """Compile the likelihood's kernels, or load them."""

    @abstractmethod
    def start(self, flat: bool) -> tuple[np.ndarray, np.ndarray]:
        """Parameters to climb from, and roughly the precision there."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """What ``run.json`` says of the data."""


class JointProblem(Problem):
    def __init__(self, model: Specification, histories: Histories) -> None:
        self.given, self.episodes = histories, Episodes(model, histories)
        self.model = model = self.episodes.model
        self.warnings = self.episodes.warnings
        self.survey = survey_design(model, self.episodes.histories)
        self.layout = Layout(model, {name: own.codings for name, own in self.episodes.risk_sets.items()})
        self.priors = resolve_priors(self.episodes, self.layout)
        self.form = ReducedForm(self.episodes, self.layout) if model.simultaneous else None
        inner = self.form.layout if self.form else self.layout
        components = components_of(inner.model, inner.heterogeneity)
        # Sums of fewer effects than they are have a singular matrix, which no lattice can take.
        singular = len(model.effect_names) < len(inner.model.effect_names) <= MOST_AXES
        self.propagable = not model.level and (singular or any(own.propagable for own in components))
        self.integrable = self.propagable or all(own.axes <= LATTICE_AXES for own in components)
        if model.level and max(own.axes for own in components) > LATTICE_AXES:
            raise InputError(
                "With a level, a woman has at most three correlated effects. Let processes share one, with a "
                "loading, or set correlated = false."
            )

    @cached_property
    def likelihood(self) -> Any:
        return self.reweighted()

    def reweighted(self, scales: np.ndarray | float = 1.0) -> Any:
        """The likelihood with further weights for its units, which are the groups of a level, or else the women."""
        weights = self.survey.weights if self.survey else None
        if self.model.level:
            return GroupedLikelihood(self.episodes, self.layout, weights, scales)
        ones = np.ones(len(self.episodes.histories.women))
        if self.form:
            return SimultaneousLikelihood(self.form, self.layout, ones * self.weights * scales)
        return IntegratedLikelihood(self.episodes, self.layout, ones * self.weights * scales)

    @property
    def weights(self) -> np.ndarray | float:
        """Those of the units."""
        if self.survey is None or self.survey.weights is None:
            return 1.0
        groups = self.episodes.groups
        return groups.split_weights(self.survey.weights)[0] if groups else self.survey.weights

    def by_unit(self, theta: np.ndarray, grid: Grid) -> np.ndarray:
        """Each unit's log-likelihood, times its weight."""
        own = self.likelihood.by_group if self.model.level else self.likelihood.by_woman
        return self.weights * own(theta, grid)

    def summed(self, by_woman: np.ndarray) -> np.ndarray:
        """Rows of women as the rows of units."""
        if not (groups := self.episodes.groups):
            return by_woman
        return np.stack([np.bincount(groups.number, own) for own in by_woman.T], axis=1).astype(
            by_woman.dtype
        )

    @property
    def loading_grams(self) -> dict[str, np.ndarray]:
        sets = self.episodes.risk_sets.items()
        return {name: own.grams["loading"] for name, own in sets if "loading" in own.grams}

    @property
    def observed_name(self) -> str:
        """That of the counts of events, in PyMC and ArviZ."""
        return "events_observed" if "events" in self.model.processes else "events"

    @property
    def coords(self) -> dict[str, Any]:
        """Their dimensions."""
        groups, women = self.episodes.groups, self.episodes.histories.women["woman_id"].to_numpy()
        return ({"group": groups.labels} if groups else {"woman": women}) | {
            "process": list(self.model.processes)
        }

    def parameters(self, theta: np.ndarray) -> Parameters:
        """For the simulator."""
        values = {own[:3]: value for own, value in zip(self.layout.parameters, theta, strict=True)}
        return Parameters(self.model, values, "the draw", self.layout.codings)

    def warm_up(self, sampling: bool = False) -> None:
        compile_kernels(self.propagable)
        if sampling:
            compile_draws()
        if self.model.level:
            compile_shifted()

    def start(self, flat: bool) -> tuple[np.ndarray, np.ndarray]:
        return starting_point(self.episodes, self.layout, self.priors, flat)

    def facts(self) -> dict[str, Any]:
        episodes = self.episodes
        return {
            "women": len(episodes.histories.women),
            "processes": {
                name: {"events": own.events, "exposure": own.exposure}
                for name, own in episodes.risk_sets.items()
            },
            **({"groups": len(episodes.groups)} if episodes.groups else {}),
            "whole_years": episodes.histories.whole_years,
            "whole_numbers": {name: own.whole_numbers for name, own in episodes.risk_sets.items()},
            "changing": list(table_columns(episodes.histories, "changes")),
            "entry": self.model.entry if "entry_date" in episodes.histories.women else None,
            "survey": survey_statement(self.model, episodes.histories, self.survey),
            "notes": episodes.notes,
            "account": episodes.account(),
            "bindings": {name: process.binding for name, process in self.model.processes.items()},
            "codings": {
                name: {key: coding.to_json() for key, coding in own.items()}
                for name, own in self.layout.codings.items()
            },
        }
