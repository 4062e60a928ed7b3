"""The three methods, each from a mode to draws."""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from bayesfert.errors import InputError, suggest
from bayesfert.inference import accuracy
from bayesfert.inference.curvature import mode_problems, mode_warnings, without_maximum
from bayesfert.inference.diagnostics import chain_diagnostics
from bayesfert.inference.mode import Mode
from bayesfert.inference.rivals import Rivals
from bayesfert.inference.routes import Settings, routes
from bayesfert.inference.samplers import laplace
from bayesfert.inference.samplers.chains import LOWEST_ESS, Chains, only_short
from bayesfert.inference.sandwich import Sandwich
from bayesfert.interrupts import uninterrupted
from bayesfert.limits import check_draws
from bayesfert.parallel import Mapper, available_cores
from bayesfert.progress import Progress

METHODS = ("nuts", "laplace", "mle")
SAMPLERS = ("auto", "nutpie", "pymc")
#: Unless the user sets them, the draws in each chain start at the first, and are doubled up to the second if need be.
_FIRST_DRAWS, _MOST_DRAWS = 1000, 4000


@dataclass(frozen=True)
class Draws:
    """What a method gives: draws in the parameters' own units, of shape (chains, draws, parameters)."""

    values: np.ndarray
    mode: Mode | None
    error: accuracy.Error | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    #: The same draws in the unbounded space, where there is one.
    unbounded: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    #: Those columns of the summary's diagnostics that have been worked out on the way.
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)

    def adding(self, problems: tuple[str, ...] = (), warnings: tuple[str, ...] = (), **facts: Any) -> Draws:
        problems, warnings = self.problems + problems, self.warnings + warnings
        return replace(self, problems=problems, warnings=warnings, facts=self.facts | facts)


#: From a mode, its unbounded draws and any other fields to the :class:`Draws` that are judged.
Finish = Callable[..., Draws]


def check_settings(
    method: str,
    seed: int | None,
    draws: int | None,
    chains: int,
    cores: int | None,
    progress: bool,
    sampler: str = "auto",
) -> Settings:
    if method not in METHODS:
        raise InputError(f"There is no method '{method}'. {suggest(str(method), METHODS)}")
    if sampler not in SAMPLERS:
        raise InputError(f"There is no sampler '{sampler}'. {suggest(str(sampler), SAMPLERS)}")
    if sampler != "auto" and method != "nuts":
        raise InputError(
            f"The method {method} uses no sampler. Use the method nuts, or leave the sampler out."
        )
    seed = secrets.randbelow(2**31) if seed is None else seed
    cores = available_cores() if cores is None else cores
    draws, most = (_FIRST_DRAWS, _MOST_DRAWS) if draws is None else (draws, draws)
    numbers = {"seed": (seed, 0), "draws": (draws, 10), "chains": (chains, 1), "cores": (cores, 1)}
    for name, (value, least) in numbers.items():
        if not isinstance(value, Integral) or not least <= value < 2**63:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    check_draws(int(most), int(chains))
    return Settings(
        int(draws), int(chains), int(seed), int(cores), Progress(progress), int(most), method, sampler
    )


def draw(mode: Mode, settings: Settings, mapper: Mapper, sandwich: Sandwich | None = None) -> Draws:
    """The method's draws, set against any other modes, and stretched to a survey's design."""
    with settings.progress.stage("mode", "Weighing the other modes") if mode.rivals else nullcontext():
        rivals = Rivals.of(mode, mapper)

    def finish(mode: Mode, x: np.ndarray, **fields: Any) -> Draws:
        values = mode.target.space.constrain(x)
        result = Draws(values, mode, unbounded=x, **fields)
        result = result.adding(*rivals.findings(values), modes=rivals.record(values))
        if sandwich:
            mode, x = sandwich.corrected(mode, x)
            result = replace(result, values=mode.target.space.constrain(x), unbounded=x, mode=mode)
            result = result.adding(warnings=sandwich.warnings())
        return result

    if settings.method == "nuts":
        result = last_attempt(_attempts(mode, settings, mapper, finish))
    else:
        result = (_mle if settings.method == "mle" else _laplace)(mode, settings, mapper, finish)
    assert result.mode
    return replace(result, warnings=mode_warnings(result.mode) + result.warnings)


def _mle(mode: Mode, settings: Settings, mapper: Mapper, finish: Finish) -> Draws:
    rng, target = np.random.default_rng(settings.seed), mode.target
    with settings.progress.stage("sample", "Working out the standard errors"):
        x = laplace.matched_draws(mode, settings.chains * settings.draws, rng)
        finer = accuracy.stricter(target.grid)
        error = accuracy.measure(target, finer, mode.x, mode.root, mapper) if target.likelihood.axes else None
    x = x.reshape(settings.chains, settings.draws, -1)
    result = finish(mode, x, error=error, problems=mode_problems(mode))
    return result.adding(no_maximum=without_maximum(result.mode or mode))


def _laplace(mode: Mode, settings: Settings, mapper: Mapper, finish: Finish) -> Draws:
    draws, rng, sample = settings.draws, np.random.default_rng(settings.seed), None
    while True:
        count, text = settings.chains * draws, "Drawing more" if sample else "Resampling"
        began = time.perf_counter()
        steps = max(count, laplace.FEWEST) - (len(sample.ratios) if sample else 0)
        with settings.progress.stage("sample", text, steps) as advance:
            sample = laplace.resample(mode, count, rng, mapper, advance, sample)
            error = accuracy.error_over_draws(mode.target, sample.draws, mapper)
        result = finish(
            mode,
            sample.draws.reshape(settings.chains, draws, -1),
            error=error,
            facts={"pareto_k": sample.pareto_k, "importance_ess": sample.effective},
            problems=mode_problems(mode) + sample.problems,
            warnings=laplace.tail_warnings(mode, mode.target.space.constrain(sample.draws)),
            diagnostics={"ess_tail": np.minimum(sample.tail_effective, count)},
        )
        if sample.tail_effective.min() >= LOWEST_ESS or not _may_lengthen(result, settings):
            return result if sample.problems else result.adding(laplace.tail_problems(mode, sample))
        settings.progress.change(too_few(draws), (time.perf_counter() - began) * count / steps)
        draws *= 2


def last_attempt(attempts: Iterator[Draws]) -> Draws:
    """The last attempt's draws. After Ctrl-C, the latest that there are."""
    result = None
    try:
        for result in attempts:  # noqa: B007
            pass
    except KeyboardInterrupt:
        if result is None:
            raise
        result = result.adding(complete=False)
    assert result is not None
    return result


def _attempts(mode: Mode, settings: Settings, mapper: Mapper, finish: Finish) -> Iterator[Draws]:
    """Sample by a guide if one fits, else by exact gradients; again for a finer grid or shorter steps; and on."""
    progress, ways, taken = settings.progress, routes(mode, settings, mapper), 0
    text, refinements, draws = "Sampling", 0, settings.draws
    while True:
        if (chains := ways[taken].sample(draws, text)) is None:
            taken, draws = taken + 1, settings.draws
            reason = "No guide suits this posterior, so the slower sampler nutpie takes over"
            progress.change(reason, ways[taken].seconds(draws))
            continue
        x, grid = chains.draws, mode.target.grid
        result = finish(mode, x, statistics=chains.statistics, facts={"sampler": ways[taken].name})
        yield from kept(result, chains, draws, settings)
        with progress.stage("sample", "Checking the draws"):
            error = accuracy.error_over_draws(mode.target, x, mapper)
            if error and error.shift > accuracy.WORST_SHIFT and refinements < 2:
                grid = accuracy.refine(mode.target, mode.x, mode.root, mapper, list(accuracy.spread(x)))
        result, short = examined(replace(result, error=error), settings)
        yield result
        taken += (diverged := bool(chains.statistics["diverging"].any()))
        if taken == len(ways):
            return
        if grid != mode.target.grid:
            mode, refinements = replace(mode, target=mode.target.on(grid)), refinements + 1
            ways, text, draws = routes(mode, settings, mapper), "Sampling again", settings.draws
            reason = "The integration is too coarse for some draws, so sampling starts again on a finer grid"
        elif diverged:
            text, draws = "Sampling again", settings.draws
            reason = "Some draws diverged, so sampling starts again with shorter steps"
        elif short:
            text, reason, draws = "Drawing more", too_few(draws), 2 * draws
        else:
            return
        progress.change(reason, ways[taken].seconds(draws))


def too_few(draws: int) -> str:
    return f"{draws:,} draws in each chain are too few, so {2 * draws:,} are made"


def kept(result: Draws, chains: Chains, draws: int, settings: Settings) -> Iterator[Draws]:
    """The result, unless Ctrl-C left it shorter than the one that it was to lengthen. Passes on the Ctrl-C."""
    if draws == settings.draws or 2 * chains.draws[..., 0].size >= settings.chains * draws:
        yield result
    if not chains.complete:
        raise KeyboardInterrupt


def examined(result: Draws, settings: Settings) -> tuple[Draws, bool]:
    """Whether chains want nothing but more draws, and may have them. The result keeps their diagnostics."""
    values, fixed = result.values, np.zeros(result.values.shape[-1], dtype=bool)
    if result.mode and result.unbounded is not None:
        # The diagnostics go by ranks, so a user's variables may stand on their unbounded scales.
        space = result.mode.target.space
        values = np.concatenate([values, space.further_values(result.unbounded)], axis=-1)
        fixed = np.append(space.fixed, np.zeros(len(space.further), dtype=bool))
    with uninterrupted():
        found = chain_diagnostics(values)
    short = only_short(**{name: own[~fixed] for name, own in found.items()})
    result = replace(result, diagnostics={name: np.where(fixed, np.nan, own) for name, own in found.items()})
    return result, short and _may_lengthen(result, settings) and not result.statistics["diverging"].any()


def _may_lengthen(result: Draws, settings: Settings) -> bool:
    accurate = result.error is None or result.error.shift <= accuracy.WORST_SHIFT
    return accurate and not result.problems and 2 * result.values.shape[1] <= settings.most_draws
