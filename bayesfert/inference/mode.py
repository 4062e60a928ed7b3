"""Find the mode and the curvature there, on a grid that is accurate enough."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from bayesfert.inference.accuracy import SMALLEST_GRID, Error, in_single_precision, refine
from bayesfert.inference.signs import GroupSigns, process_signs
from bayesfert.inference.smoothing import StandardisedWalks, WideWalks
from bayesfert.inference.target import Target
from bayesfert.likelihood.layout import Layout
from bayesfert.parallel import Mapper
from bayesfert.posterior.problem import Problem
from bayesfert.posterior.space import FlatSpace, Space

#: The mode is found once a Newton step would move the estimates by less than this many standard errors.
_CLOSE = 2e-3
#: A Newton step that is shorter than this is taken on trust.
_NEAR = 0.1
#: The step of the finite differences, in standard errors.
_STEP = 1e-5
#: A start that ends further below the best than this, in the log density, has found nothing that matters.
_FAR_BELOW = 12.0
#: Groups get loadings of opposite signs only if that raises the log density by the first: a ratio of 20. Other signs
#: are no better unless they gain the second.
_OPPOSED, _GAIN = 3.0, 0.1


@dataclass(frozen=True)
class Mode:
    target: Target
    x: np.ndarray
    #: ``root @ root.T`` is the covariance. Its rows are zero for the parameters at a boundary.
    root: np.ndarray
    found: bool
    #: The sds and correlations that maximum likelihood has driven to the end of their range.
    boundary: np.ndarray
    #: Where there were several starts, how far below the best each one ended.
    shortfalls: tuple[float, ...] = ()
    #: The distinct modes that other starts led to, the highest first.
    rivals: tuple[Mode, ...] = ()
    #: How far expectation propagation is from an exact rule here, once that has been checked.
    propagation_error: Error | None = None

    @property
    def layout(self) -> Layout:
        return self.target.space.layout

    @cached_property
    def height(self) -> float:
        return self.target.value(self.x)

    @cached_property
    def theta(self) -> np.ndarray:
        """The parameters in their own units."""
        return self.target.space.constrain(self.x)

    @cached_property
    def theta_root(self) -> np.ndarray:
        """A root of their covariance."""
        constrain, steps = self.target.space.constrain, 1e-4 * self.root.T
        return (constrain(self.x + steps) - constrain(self.x - steps)).T / 2e-4

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.theta_root, axis=1)

    def whitened(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient, in the coordinates that the curvature makes independent."""
        value, gradient = self.target(self.x + self.root @ z)
        return value, gradient @ self.root

    def gaps(self, other: Mode) -> np.ndarray:
        """How far another mode's parameters are from these, in this one's standard errors."""
        return np.abs(self.theta - other.theta) / np.maximum(self.errors, 0.01 * self.target.space.units)

    def with_tails(self, mapper: Mapper) -> Mode:
        """Refine the grid for a sampler, which also visits larger sds and stronger correlations."""
        space, probes = self.target.space, []
        for index in [*space.sd, *space.corr]:
            direction = self.root @ self.root[index] / np.linalg.norm(self.root[index])
            sign = 1 if index in space.sd else np.copysign(1, self.x[index])
            probes.append(self.x + 2 * direction * sign)
        target = self.target.on(refine(self.target, self.x, self.root, mapper, probes))
        return replace(self, target=in_single_precision(target, self.x, self.root, mapper))


def space_of(problem: Problem, flat: bool) -> Space:
    if flat:
        return FlatSpace(problem.layout, problem.priors)
    from bayesfert.posterior.density import ModelSpace

    return ModelSpace.of(problem)


def search(problem: Problem, space: Space, mapper: Mapper = map) -> Mode:
    """The maximum of the posterior or, in a flat space, of the likelihood."""
    x, precision = space.start(*problem.start(space.flat))
    wide = WideWalks(space)
    grid = SMALLEST_GRID._replace(propagated=problem.propagable)
    target = Target(problem.likelihood, wide if wide.scales else space, grid)
    processes = space.layout.model.processes.values()
    if len(space.corr) and any(
        p.distribution.log_time or getattr(p, "stayers_effect", None) for p in processes
    ):
        # No regression starts these. Long first steps would fling the correlations to 1, where a grid can trap them.
        held = np.isin(np.arange(len(x)), np.r_[space.layout.sd, space.corr])
        target.require_finite(x, mapper)
        x = _climb(target, x, _root_without(precision, held), mapper)[0]
    starts = space.layout.heterogeneity.starts(x, space.units)
    starts = [start * signs for start in starts for signs in process_signs(space, len(x))]
    mode = best_mode(target, starts, precision, mapper)
    if groups := GroupSigns(space, problem.loading_grams):
        settled = (_settled(own, groups, precision, mapper) for own in (mode, *mode.rivals))
        mode = replace(highest(settled), shortfalls=mode.shortfalls)
    if not wide.scales:
        return mode

    def covariance(own: Mode) -> np.ndarray:
        return own.root @ own.root.T + np.diag(own.boundary * np.resize(space.units, len(x)) ** 2)

    smoothed = StandardisedWalks(space, mode.x, covariance(mode))
    target = replace(mode.target, space=smoothed)
    modes = (
        find_mode(target, *smoothed.start(own.x, np.linalg.inv(covariance(own))), mapper)
        for own in (mode, *mode.rivals)
    )
    return replace(highest(modes), shortfalls=mode.shortfalls)


def _settled(mode: Mode, signs: GroupSigns, precision: np.ndarray, mapper: Mapper) -> Mode:
    """The mode with the best signs for the groups' loadings. They agree, unless the data clearly say otherwise."""
    target, root = mode.target, _root(precision)[0] if mode.boundary.any() else mode.root

    def merit(x: np.ndarray) -> float:
        return target.value(x) - _OPPOSED * signs.opposed(x).any()

    starts = [x for x in signs.mirrors(mode.x) if target.value(x) > mode.height - _FAR_BELOW]
    if (opposed := signs.opposed(mode.x)).any():
        starts.append(signs.flipped(mode.x, opposed))
    best = max(mapper(lambda x: _climb(target, x, root, map)[0], starts), key=merit, default=mode.x)
    needed = mode.height - _OPPOSED * opposed.any() + _GAIN
    if merit(best) > needed:
        found = find_mode(target, best, precision, mapper)
        if merit(found.x) > needed:
            return _settled(found, signs, precision, mapper)
    return mode


def find_mode(target: Target, x: np.ndarray, precision: np.ndarray, mapper: Mapper = map) -> Mode:
    """Climb from ``x``, in coordinates that ``precision`` makes roughly independent."""
    target.require_finite(x, mapper)
    start, first_root = x, _root(precision)[0]
    root, found = first_root, False
    for _ in range(6):
        x, root = _climb(target, x, root, mapper)
        stuck = _at_boundary(target, x)
        grid = refine(target, x, first_root if stuck.any() else root, mapper)
        if grid == target.grid:
            break
        target = target.on(grid)
        if stuck.any():
            # A coarse grid can flatten the likelihood near a boundary, and there is no slope to come back on.
            x = np.where(stuck, np.clip(x, start - 1.5 * target.space.units, start + 1.5), x)
            root = first_root
    for attempt in range(1, 13):
        boundary = _at_boundary(target, x)
        if boundary.any():
            root = _root_without(precision, boundary)
        value, gradient = target(x, mapper)
        root, definite = _curvature(target, x, gradient, root, mapper)
        step = root.T @ gradient
        if definite and np.linalg.norm(step) < _CLOSE:
            x, found = x + root @ step if target(x + root @ step, mapper)[0] > value else x, True
            break
        # Points that move with the parameters, as a group's do, leave the value too rough for so small a step.
        near = definite and np.linalg.norm(step) < _NEAR
        x, root = (x + root @ step, root) if near else _climb(target, x, root, mapper)
        # Only short steps go on for longer: where a coefficient runs off to infinity, each is 0.6 of the last.
        if attempt >= 4 and not near:
            break
    return Mode(target, x, root, found, boundary)


def best_mode(target: Target, starts: list[np.ndarray], precision: np.ndarray, mapper: Mapper = map) -> Mode:
    """The highest mode that any of the starts leads to, with the others as its rivals."""
    if len(starts) == 1:
        return find_mode(target, starts[0], precision, mapper)
    target.require_finite(starts[0], mapper)
    root = _root(precision)[0]
    ends = list(mapper(lambda x: _climb(target, x, root, map)[0], starts))
    heights = np.array([target(x, mapper)[0] for x in ends])
    shortfalls, order = heights.max() - heights, np.argsort(-heights, kind="stable")
    best = find_mode(target, ends[order[0]], precision, mapper)
    modes, known = [best], [target.space.constrain(ends[order[0]])]
    for index in order[1:]:
        x, theta = ends[index], target.space.constrain(ends[index])
        if any((np.abs(theta - own) <= 0.1 * best.errors).all() for own in known):
            continue
        known.append(theta)
        # The climb was on the coarsest grid, which may have misjudged either height.
        if min(shortfalls[index], best.height - best.target.value(x)) < _FAR_BELOW:
            modes.append(find_mode(best.target, target.space.labelled_as(best.x, x), precision, mapper))
    return replace(highest(modes), shortfalls=tuple(sorted(shortfalls)))


def highest(modes: Iterable[Mode]) -> Mode:
    """The highest of these. Its rivals are those that differ by a standard error in some reported parameter."""
    distinct: list[Mode] = []
    for mode in sorted(modes, key=lambda own: -own.height):
        if all(own.gaps(mode).max() > 1 for own in distinct):
            distinct.append(mode)
    return replace(distinct[0], rivals=tuple(distinct[1:]))


def mode_along(
    target: Target, x: np.ndarray, root: np.ndarray, mapper: Mapper
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The mode along the columns of a rough root, the exact root there, and whether it is a maximum."""
    x, root = _climb(target, x, root, mapper)
    return x, *_curvature(target, x, target(x, mapper)[1], root, mapper)


def _climb(target: Target, x: np.ndarray, root: np.ndarray, mapper: Mapper) -> tuple[np.ndarray, np.ndarray]:
    level = target(x, mapper)[0]

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target(x + root @ z, mapper)
        return min(level - value, 1e100), -root.T @ gradient

    options = {"gtol": _CLOSE / 5, "norm": 2, "maxiter": 400}
    with np.errstate(all="ignore"):
        result = minimize(loss, np.zeros(root.shape[1]), jac=True, method="BFGS", options=options)
    variances, axes = np.linalg.eigh(np.nan_to_num(result.hess_inv))
    return x + root @ result.x, root @ (axes * np.sqrt(np.clip(variances, 1e-4, 1e4)))


def _curvature(
    target: Target, x: np.ndarray, gradient: np.ndarray, root: np.ndarray, mapper: Mapper
) -> tuple[np.ndarray, bool]:
    """The covariance's root, from differences of the exact gradient along the columns of a rough one."""
    moved = np.array(list(mapper(lambda column: target(x + _STEP * column)[1], root.T)))
    curvature = (gradient - moved) @ root / _STEP
    own, definite = _root((curvature + curvature.T) / 2)
    return root @ own, definite


def _root(precision: np.ndarray) -> tuple[np.ndarray, bool]:
    """A root of the inverse, and whether the matrix is positive definite. If not, its nearest kin serves."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-300))
    values, axes = np.linalg.eigh(precision / np.outer(scale, scale))
    return axes / np.sqrt(np.maximum(np.abs(values), 1e-14)) / scale[:, None], bool(values[0] > 0)


def _root_without(precision: np.ndarray, held: np.ndarray) -> np.ndarray:
    """A root along which the held coordinates do not move."""
    root = np.zeros((len(held), np.count_nonzero(~held)))
    root[~held] = _root(precision[np.ix_(~held, ~held)])[0]
    return root


def _at_boundary(target: Target, x: np.ndarray) -> np.ndarray:
    space, boundary = target.space, np.zeros(len(x), dtype=bool)
    if space.flat:
        sds = np.setdiff1d(space.sd, np.array([*space.priors.walks], dtype=int))
        boundary[sds] = space.constrain(x)[sds] < 0.005 * space.units[sds]
        boundary[space.corr] = np.abs(np.tanh(x[space.corr])) > 0.995
        for own in (space.layout.groups, space.layout.heterogeneity):
            if own.corr.start in space.corr and own.corr.stop > own.corr.start:
                # An effect that does not vary has no correlation.
                vanished = boundary[own.sd]
                rows, columns = np.triu_indices(len(vanished), 1)
                boundary[own.corr] |= vanished[rows] | vanished[columns]
    return boundary
