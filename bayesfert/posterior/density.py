"""The posterior of a ``pm.Model``, compiled by PyTensor for the samplers.

The model's log density is split in two. One term is the likelihood, which the samplers call directly, so that they
can spread it over threads and refine its grid. All else, the user's additions included, is compiled here, together
with the way from the free variables to the likelihood's parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import IntervalTransform, LogTransform
from pytensor.graph import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from bayesfert.errors import InputError, some
from bayesfert.posterior.distributions import Centred, Placed
from bayesfert.posterior.factory import add_parameters, without_c
from bayesfert.posterior.numpy_backend import compiled, frozen
from bayesfert.posterior.observed import CHANGED, LogLikelihood
from bayesfert.posterior.problem import JointProblem, Problem
from bayesfert.posterior.space import Space

_AGAIN = "Add the model once, with model.to_pymc(histories), and leave its observed variable as it is."


class ModelSpace(Space):
    """``theta`` is the layout's vector among the model's variables, and ``likelihood`` the variable to leave out."""

    def __init__(self, problem: Problem, model: pm.Model, theta: Any, likelihood: Any = None) -> None:
        super().__init__(problem.layout, problem.priors)
        self._model, size = model, len(self.layout)
        if discrete := [own.name for own in model.discrete_value_vars]:
            raise InputError(f"NUTS cannot sample the discrete variable {some(discrete)}. Sum it out.")
        own = {rv: t.places for rv in model.free_RVs if isinstance(t := model.rvs_to_transforms[rv], Placed)}
        self.spare = ~np.isin(np.arange(size), np.concatenate([[], *own.values()]))
        theirs = [model.rvs_to_values[rv] for rv in model.free_RVs if rv not in own]
        initial = model.initial_point(random_seed=0) if theirs else {}
        self._initial = np.concatenate([[], *(initial[value.name].ravel() for value in theirs)])
        self._x = x = pt.vector("x", shape=(size + len(self._initial),))
        self._values = {model.rvs_to_values[rv]: _entries(x, places, rv.ndim) for rv, places in own.items()}
        for value in theirs:
            shape, first = initial[value.name].shape, size + len(self.further)
            self._values[value] = x[first : first + initial[value.name].size].reshape(shape)
            rv = model.values_to_rvs[value]
            self.further += [f"{rv.name}{list(at) if at else ''}" for at in np.ndindex(shape)]
            if isinstance(model.rvs_to_transforms[rv], LogTransform | IntervalTransform):
                self.bounded += range(first, size + len(self.further))
        terms = [rv for rv in (*model.basic_RVs, *model.potentials) if rv is not likelihood]
        self._named = _further_variables(problem, model)
        theta, log_prior, *self._outputs = self._in_x(terms, [theta, *self._named])
        if self.spare.any():
            log_prior -= 0.5 * (x[np.flatnonzero(self.spare)] ** 2).sum()
        by_parameters = pt.vector("by_parameters", shape=(size,))
        gradient = pt.grad(log_prior + theta @ by_parameters, x)
        self._forward = self._batched([theta, log_prior])
        self._backward = compiled([x, by_parameters], [gradient])

    @classmethod
    def of(cls, problem: Problem) -> ModelSpace:
        """That of the factory's own model."""
        # PyTensor would note the line of source that made each variable, which only helps to mend a user's model.
        with without_c(), pytensor.config.change_flags(traceback__limit=0), pm.Model(model=None) as model:
            return cls(problem, model, add_parameters(problem))

    @classmethod
    def extended(cls, model: pm.Model) -> tuple[JointProblem, ModelSpace]:
        """That of a user's model, and the problem whose likelihood is in it."""
        if not isinstance(model, pm.Model):
            raise InputError(
                "pymc_model must be a pm.Model, to which model.to_pymc(histories) has been added."
            )
        with without_c():
            variables = [*model.basic_RVs, *model.potentials]
            terms = dict(zip(variables, model.logp(variables, sum=False), strict=True))
            holders = [rv for rv, term in terms.items() if any(map(_is_likelihood, ancestors([term])))]
            if not holders:
                raise InputError(
                    f"The PyMC model does not hold the likelihood with the effects integrated out. {_AGAIN}"
                )
            rv, term = holders[0], terms[holders[0]]
            if len(holders) > 1 or rv not in model.observed_RVs or not _is_likelihood(term):
                names = some(own.name for own in holders)
                raise InputError(
                    f"The PyMC model has changed the likelihood, or uses it twice ({names}). {_AGAIN}"
                )
            if not np.array_equal(model.rvs_to_values[rv].eval(), term.owner.op.counts):
                raise InputError(f"The PyMC model has changed the likelihood. {CHANGED}")
            problem = term.owner.op.problem
            space = cls(problem, model, rv.owner.op.dist_params(rv.owner)[0].ravel(), rv)
        space.from_user = True
        return problem, space

    def _in_x(self, terms: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        """The first variable, the sum of the terms' log densities, and the other variables, as functions of x."""
        model = self._model
        kept = {rv: own for rv, own in model.rvs_to_transforms.items() if isinstance(own, Centred)}
        # The curvature at the mode does all that centring would, so the coefficients stand as they are.
        model.rvs_to_transforms.update(dict.fromkeys(kept))
        try:
            first, *others = model.replace_rvs_by_values(variables)
            graphs = [first, model.logp(terms) if terms else pt.zeros(()), *others]
        finally:
            model.rvs_to_transforms.update(kept)
        fitted = {value: value.type.filter_variable(own) for value, own in self._values.items()}
        return frozen(graph_replace(graphs, fitted, strict=False))

    def _batched(self, outputs: Sequence[Any]) -> Any:
        points = pt.matrix("points", shape=(None, self._x.type.shape[0]))
        batched: Any = vectorize_graph(outputs, {self._x: points})
        # What does not depend on x gets no axis for the points.
        pairs = zip(batched, outputs, strict=True)
        return compiled(
            [points], [b if b.ndim > own.ndim else pt.alloc(b, points.shape[0], *b.shape) for b, own in pairs]
        )

    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return tuple(self._forward(np.asarray(x, dtype=float)))

    def backward(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._backward(x, by_parameters)[0]

    def start(self, theta: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, own = super().start(theta, precision)
        x, size = np.append(x, self._initial), len(theta)
        free = np.flatnonzero([prior.target == "coefficient" for prior in self.priors.priors] & ~self.spare)
        free = np.setdiff1d(free, np.flatnonzero(self.layout.of_kind("cut")))
        x[free] += (theta - self.constrain(x))[free] * (np.arange(size) < self.layout.groups.first)[free]
        if not self.further:
            return x, own
        # The user's variables get the precision of the parameters that they move, and that of their own priors.
        steps = 1e-4 * np.eye(len(x))[size:]
        (up, down), (high, low) = (np.split(own, 2) for own in self.forward(x + np.vstack([steps, -steps])))
        slopes = np.hstack([np.diag(1.0 * ~self.spare), (up - down).T / 2e-4])
        curvature = np.abs(high + low - 2 * self.forward(x[None])[1]) / 1e-8
        return x, slopes.T @ precision @ slopes + np.diag(
            np.append(self.spare, np.fmax(np.nan_to_num(curvature), 0.01))
        )

    def variables(self, x: np.ndarray) -> xr.Dataset | None:
        if not self._named:
            return None
        with without_c():
            function = self._batched(self._outputs)
        with np.errstate(all="ignore"):
            values = function(x.reshape(-1, x.shape[-1]))
        model, found = self._model, {}
        for variable, own in zip(self._named, values, strict=True):
            given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
            dims = [dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(given)]
            coords = {dim: _storable(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
            found[variable.name] = xr.DataArray(
                own.reshape(x.shape[:2] + own.shape[1:]), coords, ("chain", "draw", *dims)
            )
        return xr.Dataset(found)


def _entries(x: Any, places: np.ndarray, ndim: int) -> Any:
    if not ndim:
        return x[places[0]]
    return x[places[0] : places[-1] + 1] if np.ptp(places) < len(places) else x[places]


def _further_variables(problem: Problem, model: pm.Model) -> list[Any]:
    """What a fit keeps beside its parameters. A variable by woman would be microdata."""
    names = {own.variable for own in problem.layout.parameters}
    scaled = {f"{rv.name}_scaled" for rv, own in model.rvs_to_transforms.items() if isinstance(own, Centred)}
    return [
        own
        for own in (*model.free_RVs, *model.deterministics)
        if own.name not in names | scaled and "woman" not in model.named_vars_to_dims.get(own.name, ())
    ]


def _is_likelihood(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, LogLikelihood)


def _storable(labels: Sequence[Any]) -> np.ndarray:
    plain = np.asarray(labels)
    return plain if plain.ndim == 1 and plain.dtype.kind in "iufM" else np.array([str(own) for own in labels])
