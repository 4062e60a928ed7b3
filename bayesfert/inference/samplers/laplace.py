"""The normal approximation at the mode, corrected by importance resampling."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesfert.errors import some
from bayesfert.importance import WORST_K, Weights
from bayesfert.inference.mode import Mode
from bayesfert.inference.samplers.chains import LOWEST_ESS
from bayesfert.parallel import Mapper

#: The highest Pareto k, and the least share of their number that the proposals must be worth.
_LIMITS = WORST_K, 0.1
#: Mass points that are barely apart have long thin tails, which few proposals reach. Calibration shows it.
_LIMITS_WITH_POINTS = 0.5, 0.5
#: Pareto k needs a tail to fit, so there are at least this many proposals.
FEWEST = 400
#: An sd within this many posterior sds of zero has a long tail on the log scale. No proposal reaches it, so Pareto k
#: cannot see it.
_NEAR_ZERO = 4
_TAIL = 0.05


class Resampled(NamedTuple):
    draws: np.ndarray
    pareto_k: float
    effective: float
    #: For each parameter, what the proposals are worth for its 5% and 95% quantiles: at most ``effective``.
    tail_effective: np.ndarray
    #: Why the draws cannot be trusted, if so.
    problems: tuple[str, ...]
    #: The proposals and their log ratios, for a larger sample to build on.
    proposals: np.ndarray
    ratios: np.ndarray


def normal_draws(mode: Mode, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws in the unbounded space, and their log density up to a constant."""
    z = rng.normal(size=(count, mode.root.shape[1]))
    return mode.x + z @ mode.root.T, -0.5 * (z * z).sum(axis=1)


def matched_draws(mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws that have exactly the mean and covariance, so that a fit's draws also store those."""
    z = rng.normal(size=(count, mode.root.shape[1]))
    if count > 2 * z.shape[1]:
        z -= z.mean(axis=0)
        z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / (count - 1))).T
    # The mode's root is turned as the linear algebra library pleases. The triangular one is the same on any machine.
    moving, root = mode.root.any(axis=1), np.zeros_like(mode.root)
    upper = np.linalg.qr(mode.root[moving].T).R
    root[moving] = upper.T * np.copysign(1, np.diag(upper))
    return mode.x + z @ root.T


def resample(
    mode: Mode,
    count: int,
    rng: np.random.Generator,
    mapper: Mapper,
    advance: Callable[[], None],
    earlier: Resampled | None,
) -> Resampled:
    draws, proposal = normal_draws(mode, max(count, FEWEST) - (len(earlier.ratios) if earlier else 0), rng)
    ratios = -proposal
    for index, value in enumerate(mode.target.values(draws, mapper)):
        ratios[index] += value
        advance()
    if earlier:
        draws, ratios = np.vstack([earlier.proposals, draws]), np.append(earlier.ratios, ratios)
    weights = Weights.smoothed(ratios)
    chosen, pareto_k, effective = weights.resample(count, rng), weights.pareto_k, weights.effective
    problems = judge(pareto_k, effective, len(draws), mode.layout.has_points)
    tails = np.minimum(tail_effective(mode.target.space.constrain(draws), weights.shares), effective)
    return Resampled(draws[rng.permutation(chosen)], pareto_k, effective, tails, problems, draws, ratios)


def tail_effective(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column, how many independent draws would place the worse of its two 5% tails as well."""
    ordered, variances = weights[np.argsort(values, axis=0)], []
    for own in (ordered, ordered[::-1]):
        inside = np.cumsum(own, axis=0) - own < _TAIL
        variances.append(((own * (inside - _TAIL)) ** 2).sum(axis=0))
    return _TAIL * (1 - _TAIL) / np.maximum(*variances)


def tail_problems(mode: Mode, sample: Resampled) -> tuple[str, ...]:
    """A small sample passes if it is worth a tenth of its number, as in the bulk."""
    needed, worst = min(LOWEST_ESS, _LIMITS[1] * len(sample.ratios)), int(sample.tail_effective.argmin())
    text = (
        f"The posterior is too far from normal for laplace (in the tails of "
        f"{mode.layout.name(worst)}, {len(sample.ratios):,} draws are worth only "
        f"{int(sample.tail_effective[worst]):,}). Use the method nuts."
    )
    return (text,) if sample.tail_effective[worst] < needed else ()


def judge(pareto_k: float, effective: float, proposals: int, mass_points: bool) -> tuple[str, ...]:
    worst, share = _LIMITS_WITH_POINTS if mass_points else _LIMITS
    if not pareto_k <= worst:
        sign = f"Pareto k is {pareto_k:.2f}, above {worst}"
    elif effective < share * proposals:
        sign = f"{proposals:,} draws are worth only {effective:,.0f}"
    else:
        return ()
    return (f"The posterior is too far from normal for laplace ({sign}). Use the method nuts.",)


def tail_warnings(mode: Mode, values: np.ndarray) -> tuple[str, ...]:
    """``values`` has a row for each draw, in the parameters' own units."""
    sds = np.r_[mode.layout.groups.sd, mode.layout.sd]
    near = sds[values[:, sds].mean(axis=0) < _NEAR_ZERO * values[:, sds].std(axis=0)]
    text = (
        f"The data allow values near zero for {some(map(mode.layout.name, near))}, and laplace then gives an interval "
        "that is somewhat too narrow. Use the method nuts before you publish it."
    )
    points = (
        "With mass points, laplace can miss a long tail of the posterior although its checks pass. "
        "Use the method nuts before you publish it."
    )
    return (text,) * bool(len(near)) + (points,) * mode.layout.has_points
