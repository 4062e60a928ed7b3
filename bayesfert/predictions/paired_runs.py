"""Simulate women under each posterior draw and, with the same random numbers, under the mean of the draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfert.limits import check_lives, check_whole
from bayesfert.parallel import available_cores, threads
from bayesfert.predictions.intervals import Pairs
from bayesfert.predictions.measures import Measure
from bayesfert.predictions.scenarios import Scenario
from bayesfert.progress import Progress
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.runner import passes

DRAWS, SIZE = 30, 2000
#: Fewer draws say too little about a spread.
FEWEST_DRAWS = 10


def check_sizes(draws: int, size: int, seed: int, fewest: int = FEWEST_DRAWS, smallest: int = 100) -> None:
    for name, value, least in (("draws", draws, fewest), ("size", size, smallest), ("seed", seed, 0)):
        check_whole(name, value, least)
    check_lives(int(size), int(draws))


@dataclass(frozen=True)
class PairedRuns:
    #: The lives for each draw. Each is that of a woman who is picked by her weight.
    size: int
    seed: int
    progress: bool = False

    def of(self, scenarios: Sequence[Scenario], measures: Sequence[Measure]) -> list[Pairs]:
        """The measures' quantities in each scenario. All have the same women and the same random numbers."""
        total = sum(len(passes(len(own.coefficients), self._even_size)) for own in scenarios)
        with Progress(self.progress).stage("simulate", "Simulating lives", total, compiles=True) as advance:
            return [self._pairs(own, measures, advance) for own in scenarios]

    @property
    def _even_size(self) -> int:
        return self.size + self.size % 2

    def _pairs(self, scenario: Scenario, measures: Sequence[Measure], advance: Callable[[], None]) -> Pairs:
        model, coefficients, runner = scenario.model, scenario.coefficients, scenario.runner
        centre = coefficients.centre().parameters(model, 0)
        size, rng = self._even_size, np.random.default_rng([self.seed, 4])
        shares = np.cumsum(scenario.weights())
        # Known coefficients are their own mean, so one run serves as both.
        sides, jobs = 1 + coefficients.uncertain, []
        for chosen in passes(len(coefficients), size):
            # At even steps along the weights, each woman comes up almost exactly as often as she should.
            count, seed = size * len(chosen), int(rng.integers(2**62))
            women = np.searchsorted(shares, (rng.permutation(count) + rng.uniform()) / count * shares[-1])
            pair = [coefficients.parameters(model, draw) for draw in chosen], [centre] * len(chosen)
            jobs += [(sets, seed, women) for sets in pair[:sides]]

        def tally(job: tuple[list[Parameters], int, np.ndarray]) -> list[np.ndarray]:
            halves = replace(runner.run(*job), groups=2 * len(job[0]))
            return [measure.tally(halves).reshape(len(job[0]), 2, -1) for measure in measures]

        values, pooled = [], [np.zeros(1) for _ in measures]
        # A run shares its lives among all cores. With two at a time, none rests during the tallies.
        with threads(min(2, available_cores())) as mapper:
            for totals in mapper(tally, jobs):
                with_whole = [np.concatenate([own.sum(axis=1, keepdims=True), own], axis=1) for own in totals]
                values.append(_values(measures, with_whole))
                if len(values) % sides == 0:
                    pooled = [
                        so_far + own.sum(axis=(0, 1)) for so_far, own in zip(pooled, totals, strict=True)
                    ]
                    advance()
        runs = [np.concatenate(values[side::sides]) for side in (0, sides - 1)]
        return Pairs(_values(measures, pooled), np.array(runs))


def _values(measures: Sequence[Measure], totals: Sequence[np.ndarray]) -> np.ndarray:
    # A ratio is undefined where no simulated woman is at risk.
    with np.errstate(all="ignore"):
        return np.concatenate([m.values(own) for m, own in zip(measures, totals, strict=True)], axis=-1)
