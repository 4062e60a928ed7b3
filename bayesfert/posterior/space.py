"""The unbounded space in which optimisers and samplers move.

Coordinate ``i`` belongs to parameter ``i`` of the layout. Coefficients stand as they are, sds and the gaps of cuts
through a softplus, correlations as the atanh of partial ones, and masses as log weights. A parameter that follows from
others leaves its coordinate spare, under a standard normal that touches no result. A user's own variables come last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bayesfert.likelihood.layout import Layout
from bayesfert.posterior import transforms
from bayesfert.posterior.priors import Priors, walk_scale_logp, walk_steps_logp


class Space(ABC):
    #: Whether it has no prior, for maximum likelihood.
    flat = False
    #: Whether it is that of a user's PyMC model.
    from_user = False

    def __init__(self, layout: Layout, priors: Priors) -> None:
        self.layout, self.priors, self.units = layout, priors, priors.units
        self.spare = np.isin(np.arange(len(layout)), [*priors.derived, *priors.offsets])
        self.cuts = [own.cuts for own in layout.processes.values() if not self.spare[own.cuts].all()]
        self.knee = transforms.KNEE * self.units
        #: The names of the coordinates after the layout's.
        self.further: list[str] = []
        #: The positions of those among them that have a bound, and so may be the sds of hierarchies.
        self.bounded: list[int] = []

    @cached_property
    def sd(self) -> np.ndarray:
        """The positions of the sds, but for those that follow from others or from a user's expression."""
        return np.flatnonzero(self.layout.of_kind("sd") & ~self.spare)

    @cached_property
    def corr(self) -> np.ndarray:
        """Those of the correlations, likewise."""
        return np.flatnonzero(self.layout.of_kind("corr") & ~self.spare)

    @abstractmethod
    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For points of shape (points, coordinates): the parameters in their own units, and the log prior."""

    @abstractmethod
    def backward(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        """At one point, the gradient of the log prior plus a function that has this gradient by the parameters."""

    def constrain(self, x: np.ndarray) -> np.ndarray:
        """The parameters of points of any shape."""
        return self.forward(x.reshape(-1, x.shape[-1]))[0].reshape(*x.shape[:-1], -1)

    @cached_property
    def fixed(self) -> np.ndarray:
        """The parameters that are constants: those of offsets, and any that a user has set."""
        points = np.random.default_rng(0).normal(size=(8, len(self.layout) + len(self.further)))
        return self.spare & (np.ptp(self.constrain(points), axis=0) == 0)

    def start(self, theta: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point with these coefficients and sds, no correlation and equal masses, and a precision there."""
        x = np.array(theta)
        x[self.sd] = transforms.from_positive(theta[self.sd], self.knee[self.sd])
        for own in self.cuts:
            x[own] = transforms.rising(theta[own], own.stop - own.start, inverse=True)
        return np.where(self.spare, 0, x), np.where(
            self.spare | self.spare[:, None], np.eye(len(x)), precision
        )

    def further_values(self, x: np.ndarray) -> np.ndarray:
        """The user's own free variables, on their unbounded scales."""
        return x[..., len(self.layout) :]

    def variables(self, x: np.ndarray) -> Any:
        """For draws of shape (chains, draws, coordinates): a dataset of what is no parameter, if there is any."""
        return None

    def labelled_as(self, model: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The same draws, with any mass points in the order that they have in ``model``."""
        own = self.layout.heterogeneity
        return x if self.spare[own.first : own.sd.start].any() else own.labelled_as(model, x)


class FlatSpace(Space):
    """For maximum likelihood, which has no prior and so need not wait for PyMC.

    It keeps the wide ridge of :meth:`Priors.precision`. Smooth terms keep their walks, being nothing without them.
    """

    flat = True

    def __init__(self, layout: Layout, priors: Priors) -> None:
        super().__init__(layout, priors)
        self._ridge, self._centre = priors.precision(flat=True), priors.centre
        linear = [prior.target == "coefficient" for prior in priors.priors[: layout.heterogeneity.first]]
        self._curved = np.setdiff1d(np.arange(len(layout)), np.flatnonzero(linear))
        self._curved = np.union1d(self._curved, np.flatnonzero(layout.of_kind("cut")))

    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, offsets = np.array(x), [*self.priors.offsets]
        theta[:, offsets] = 1
        away = theta - self._centre
        theta[:, self.sd] = transforms.positive(x[:, self.sd], self.knee[self.sd])
        for corr in (self.layout.groups.corr, self.layout.corr):
            theta[:, corr] = transforms.from_partial(np.tanh(x[:, corr]), corr.stop - corr.start)
        for own in self.cuts:
            theta[:, own] = transforms.rising(x[:, own], own.stop - own.start)
        penalty = self.layout.heterogeneity.constrain(x, theta)
        prior = -0.5 * (
            ((away @ self._ridge) * away).sum(axis=1) + penalty + (x[:, offsets] ** 2).sum(axis=1)
        )
        for scale, steps in self.priors.walks.items():
            prior += walk_steps_logp(x @ self.priors.centring[steps].T, theta[:, [scale]], self.units[scale])
            prior += walk_scale_logp(self.priors.priors[scale], theta[:, scale])
            prior += transforms.positive_log_slope(x[:, scale], self.knee[scale])
        return theta, prior

    def backward(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        offsets, away = [*self.priors.offsets], x - self._centre
        away[offsets] = 0
        gradient, curved = by_parameters - self._ridge @ away, self._curved
        gradient[offsets] = -x[offsets]
        for scale, steps in self.priors.walks.items():
            rows, sd = self.priors.centring[steps], transforms.positive(x[scale], self.knee[scale])
            gradient -= (sd**-2 - self.units[scale] ** -2) * (rows @ x) @ rows
        if len(curved):
            # The few coordinates that are not linear get central differences, which are good to ten digits.
            size = 1e-5 * self.units[curved]
            steps = size[:, None] * (np.arange(len(x)) == curved[:, None])
            theta, prior = (
                own[: len(size)] - own[len(size) :] for own in self.forward(x + np.vstack([steps, -steps]))
            )
            gradient[curved] = (theta @ by_parameters + prior) / (2 * size)
        return gradient
