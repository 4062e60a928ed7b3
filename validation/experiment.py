"""One replication of a calibration: parameters from the prior, data from those, and both posteriors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import bayesfert as bf
from bayesfert.histories.readers.reading import read_women
from bayesfert.inference.driver import infer
from bayesfert.inference.estimates import Posterior
from bayesfert.inference.methods import check_settings
from bayesfert.posterior.factory import draw_prior
from bayesfert.posterior.problem import JointProblem
from bayesfert.results.summary import NAME_COLUMNS
from bayesfert.studies.replication.experiment import Estimator, Experiment, Outcome
from validation.cases import MODELS, in_villages, women
from validation.villages import simulated

#: The chains and the draws in each, by method.
LENGTHS = {"nuts": (2, 200), "laplace": (1, 1000)}
#: The truth is ranked among this many draws, evenly thinned.
RANKED = 99


@dataclass(frozen=True, eq=False)
class Calibration(Experiment):
    """``parameters`` has a column of prior draws for each replication, which its number names."""

    def description(self) -> dict[str, Any]:
        # More replications extend a run, so only the first draw identifies it.
        return super().description() | {"parameters": self.parameters[1].tolist(), "lengths": LENGTHS}

    def outcome(self, number: int) -> Outcome:
        truth, (population, seed) = self.parameters[number].to_numpy(), self.seeds(number)
        table = self.parameters[NAME_COLUMNS].assign(estimate=truth)
        try:
            histories = simulated(self.model, self.women, table, population)
            posteriors = {
                method: infer(self.model, histories, check_settings(method, seed, draws, chains, 1, False))
                for method, (chains, draws) in LENGTHS.items()
            }
        except bf.InputError as error:
            return {method: {"failure": str(error)} for method in LENGTHS}
        if not posteriors["nuts"].run["complete"]:
            raise KeyboardInterrupt
        for posterior in posteriors.values():
            if not posterior.parameters["prior"].equals(self.parameters["prior"]):
                raise RuntimeError("A prior depends on the data. Give it explicitly.")
        return {method: _record(posterior, truth) for method, posterior in posteriors.items()}


def calibration(name: str, size: int, replications: int, seed: int) -> Calibration:
    model = MODELS[name]
    whole_years = not model.processes["first"].continuous
    moves, table = model.of_type(bf.Transition), women(size, whole_years)
    table = in_villages(table) if model.level else table
    histories = read_women(table.assign(**{own.state: "single" for own in moves.values()}))
    problem = JointProblem(model, _any_histories(histories, whole_years, moves))
    table = problem.layout.table()[NAME_COLUMNS].assign(prior=problem.priors.texts())
    # Each case has its own stream, or the two sizes of a model would share their parameters.
    own = int(np.random.SeedSequence([seed, size, *name.encode()]).generate_state(1)[0])
    draws = draw_prior(problem, replications, np.random.default_rng([own, 1]))
    parameters = table.join(pd.DataFrame(draws.T, columns=range(1, replications + 1)))
    return Calibration(model, histories, parameters, dict.fromkeys(LENGTHS, Estimator(model)), own)


def _any_histories(
    start: bf.Histories, whole_years: bool, moves: Mapping[str, bf.Transition]
) -> bf.Histories:
    """Histories with every kind of event, from which a model takes only the names of its parameters."""
    family = "logit" if whole_years else "hazard"
    model = bf.Model(births=bf.Birth(family=family), deaths=bf.ChildDeath(until=5, family=family), **moves)
    for name in moves:
        model = model.update(name, formula="1", effect=None)
    rates = {"process": list(model.processes), "term": "Intercept", "level": "", "estimate": -1.5}
    return model.simulate(start, pd.DataFrame(rates), seed=1)


def _record(posterior: Posterior, truth: np.ndarray) -> dict[str, Any]:
    draws = posterior.draws.reshape(-1, len(truth))
    thinned = draws[np.linspace(0, len(draws) - 1, RANKED).astype(int)]
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return {
        "failure": None,
        "rank": (thinned < truth).sum(axis=0).tolist(),
        "covered": ((lower <= truth) & (truth <= upper)).tolist(),
        "mean": draws.mean(axis=0).tolist(),
        "sd": draws.std(axis=0).tolist(),
        "problems": list(posterior.problems),
        **{key: posterior.run.get(key) for key in ("sampler", "divergences", "pareto_k", "importance_ess")},
    }
