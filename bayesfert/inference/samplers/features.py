"""The quantities in which a log posterior is nearly quadratic, and the part of it that is known exactly.

A sampler's coordinates are unbounded, but the likelihood is a function of sds, correlations and coefficients, and
above all of the covariances that the sds, correlations and loadings make. Where an sd may be zero or a correlation 1,
the long tail belongs to the transform and the prior. Those are known, and so is the prior of a smooth or pooled term.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bayesfert.inference.mode import Mode
from bayesfert.inference.smoothing import Changed, StandardisedWalks
from bayesfert.likelihood.effects.distributions import Heterogeneity
from bayesfert.posterior import transforms
from bayesfert.posterior.space import Space

#: The products of pairs of an effect's loadings are features only if it has no more than this.
_PAIRED = 6

#: A sum of products of features.
_Sum = list[tuple[int, ...]]


class RoundedSds(Changed):
    """An sd is ``bend * G(y / bend)``, where ``G`` is the integral of the normal distribution function.

    With a bend near the sd's own uncertainty, ``y`` is nearly normal even where the sd may be zero. Under the base's
    softplus it would have a long tail on one side and a wall on the other.
    """

    def __init__(self, mode: Mode) -> None:
        super().__init__(mode.target.space)
        slopes = np.exp(transforms.positive_log_slope(mode.x[self.sd], self.knee[self.sd]))
        self.bends = 2 * slopes * np.linalg.norm(mode.root[self.sd], axis=1)

    def _mapped(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The base's coordinates of the sds, their slopes, and the slopes of the logarithms of those."""
        t, knee = y[..., self.sd] / self.bends, self.knee[self.sd]
        slope, bell = ndtr(t), np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
        sd = self.bends * (bell + t * slope)
        base_slope = -np.expm1(-sd / knee)
        bend = bell / (slope * self.bends) - slope * (1 - base_slope) / (knee * base_slope)
        return transforms.from_positive(sd, knee), slope / base_slope, bend

    def plain(self, y: np.ndarray) -> tuple[np.ndarray, Any]:
        x = np.array(y)
        x[..., self.sd], slopes, _ = self._mapped(y)
        return x, np.log(slopes).sum(axis=-1)

    def backward(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        gradient, (_, slopes, bend) = self.base.backward(self.plain(x)[0], by_parameters), self._mapped(x)
        gradient[self.sd] = gradient[self.sd] * slopes + bend
        return gradient

    def near(self, x: np.ndarray) -> np.ndarray:
        """Nearly the points that have these coordinates in the base."""
        y, t = np.array(x), np.append(np.linspace(-4, 6, 201), 1e12)
        sds = transforms.positive(x[..., self.sd], self.knee[self.sd]) / self.bends
        y[..., self.sd] = self.bends * np.interp(
            sds, np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi) + t * ndtr(t), t
        )
        return y


def rounded(mode: Mode) -> Mode:
    """The same point and nearly the same spread, with :class:`RoundedSds`."""
    space = RoundedSds(mode)
    root = (space.near(mode.x + 0.5 * mode.root.T) - space.near(mode.x - 0.5 * mode.root.T)).T
    return replace(mode, target=replace(mode.target, space=space), x=space.near(mode.x), root=root)


class Features(NamedTuple):
    """The first features are the coordinates, each in its own units. Sums of their products follow."""

    #: For each coordinate: the bend of an sd, else 0.
    knee: np.ndarray
    #: The shape of an sd's prior at zero, or the power of ``1 - r ** 2`` in a partial correlation's density. Else 0.
    power: np.ndarray
    #: For a step of a walk, the position of its sd, else -1; and what the data say of that step.
    scale: np.ndarray
    precision: np.ndarray
    evidence: np.ndarray
    #: Each product's factors, filled up with -1. The number of coordinates plus ``i`` means ``sqrt(1 - r_i ** 2)``.
    factors: np.ndarray
    #: The feature to which each product adds.
    sums: np.ndarray

    @classmethod
    def plain(cls, size: int) -> Features:
        """The coordinates as they are."""
        knee, power, precision, evidence = np.zeros((4, size))
        return cls(knee, power, np.full(size, -1), precision, evidence, np.full((0, 1), -1), np.full(0, -1))

    @classmethod
    def of(cls, space: RoundedSds, size: int) -> Features:
        own, priors, sums = cls.plain(size), space.priors.priors, []
        own.knee[space.sd] = space.bends
        own.power[space.sd] = [
            priors[i].arguments[0] if priors[i].distribution == "gamma" else 1 for i in space.sd
        ]
        for effects in (space.layout.groups, space.layout.heterogeneity):
            if effects.corr.start in space.corr and (pairs := effects.corr.stop - effects.corr.start):
                own.power[effects.corr] = priors[effects.corr.start].arguments[0] + transforms.partial_powers(
                    pairs
                )
            sums += _covariances(space, effects, own.power > 0)
        for walk in space.base.walks if isinstance(space.base, StandardisedWalks) else ():
            own.scale[walk.places], own.precision[walk.places] = walk.scale, walk.precision
            own.evidence[walk.places] = walk.evidence
        products = [(size + index, product) for index, terms in enumerate(sums) for product in terms]
        factors = np.full((len(products), max((len(product) for _, product in products), default=1)), -1)
        for row, (_, product) in zip(factors, products, strict=True):
            row[: len(product)] = product
        return own._replace(factors=factors, sums=np.array([index for index, _ in products], dtype=np.int64))

    @property
    def total(self) -> int:
        return int(self.sums.max(initial=len(self.knee) - 1)) + 1

    @property
    def curved(self) -> np.ndarray:
        """The coordinates that have a transform, or enter other features than their own."""
        return np.union1d(np.flatnonzero(self.power), self.factors[self.factors >= 0] % len(self.knee))


def _covariances(space: Space, effects: Heterogeneity, bounded: np.ndarray) -> list[_Sum]:
    """Those of these effects, and of their multiples by the loadings."""
    size, places = len(bounded), np.arange(len(space.layout))
    sds, corr = places[effects.sd], places[effects.corr]
    partial = dict(zip(combinations(range(len(sds)), 2), corr, strict=False)) if bounded[corr].all() else {}

    def root(row: int, column: int) -> tuple[int, ...]:
        own = (partial[column, row],) if column < row else ()
        return *own, *(size + partial[before, row] for before in range(column))

    def covariance(one: int, other: int) -> _Sum:
        scales = tuple(sd for sd in sds[[one, other]] if bounded[sd])
        if one == other or not partial:
            return [scales] * (one == other)
        return [(*scales, *root(one, k), *root(other, k)) for k in range(min(one, other) + 1)]

    sums = [covariance(*pair) for pair in combinations_with_replacement(range(len(sds)), 2)]
    for one, name in enumerate(effects.effects[: len(sds)]):
        loaded = [
            own
            for key, own in space.layout.processes.items()
            if space.layout.model.processes[key].loaded == name
        ]
        loadings = [i for own in loaded for i in places[own.loading] if not space.spare[i]]
        sums += [[(i, *own) for own in covariance(one, other)] for i in loadings for other in range(len(sds))]
        pairs = (
            pair
            for pair in combinations_with_replacement(loadings, 2)
            if len(loadings) <= _PAIRED or pair[0] == pair[1]
        )
        sums += [[(*pair, *own) for own in covariance(one, one)] for pair in pairs]
    return [own for own in sums if own and len(own[0]) > 1]


def normal_form(mode: Mode, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters as linear in the first features, which have these ``slopes`` at the mode; and their precision."""
    space, root, plain = getattr(mode.target.space, "base", None), mode.root, np.eye(len(mode.x))
    if isinstance(space, StandardisedWalks):
        plain, root = space.from_steps(), np.linalg.cholesky(space.covariance)
        slopes = np.where(np.isin(np.arange(len(slopes)), space.places), 1, slopes)
    inverse = np.linalg.inv(root)
    return plain / slopes, inverse.T @ inverse
