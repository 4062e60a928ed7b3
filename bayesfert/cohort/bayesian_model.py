"""The Bayesian model of how progression changes from year to year: its priors, its likelihood and its ``pm.Model``.

The likelihood's steps take NumPy or ``pytensor.tensor`` as ``xp``, so the PyMC model and the quick sampler share
every line. Parameters may have a leading axis of draws. A cell is an age band and a group of orders, numbered
``band * GROUPS + group``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesfert.cohort.pools import pools_of
from bayesfert.cohort.progression import or_published
from bayesfert.cohort.rate_checks import checked
from bayesfert.cohort.yearly_changes import (
    BAND_WIDTH,
    BANDS,
    CELLS,
    GROUPS,
    Changes,
    check_series,
    yearly_changes,
)

#: The degrees of freedom of a year's shock: the heaviest tails that still have a finite skewness.
TAILS = 4
_LABELS = {
    "spacing_of": ("2", "3+"),
    "persistence_of": ("common", "own"),
    "memory_of": ("common", "own"),
    "shock_by_age_of": ("-24", "25-29", "30-34", "35+"),
    "shock_by_order_of": ("1", "2", "3+"),
    "shock_correlation_of": ("ages", "orders"),
}

_BAND, _GROUP = np.divmod(np.arange(CELLS), GROUPS)
_FIRST = (_GROUP == 0).astype(float)
#: Moves each band's values to the next older one.
_TO_OLDER = np.eye(CELLS, k=GROUPS)


def add_priors() -> dict[str, Any]:
    """Add the parameters to the current ``pm.Model``. ``docs/method.md`` gives the reason for each prior."""
    import pymc as pm

    model = pm.modelcontext(None)
    model.add_coords(_LABELS)
    variables = [
        pm.LogNormal("late_mothers", np.log(0.05), 1),
        pm.Beta("spacing", 2, 2, dims="spacing_of"),
        pm.Beta("persistence", 6, 3, dims="persistence_of"),
        pm.Beta("memory", 6, 4, dims="memory_of"),
        pm.Normal("carry_over", 0, 0.2),
        pm.LogNormal("shock_sd", np.log(0.03), 0.5),
        pm.LogNormal("shock_by_age", 0, 0.25, dims="shock_by_age_of"),
        pm.LogNormal("shock_by_order", 0, 0.25, dims="shock_by_order_of"),
        pm.Beta("shock_correlation", 4, 3, dims="shock_correlation_of"),
    ]
    return {model.name_of(own.name): own for own in variables}


class State(NamedTuple):
    """What the years so far say about the next. Each has the cells along its last axis."""

    #: Weighted means of the past changes: the part common to all cells, and each cell's own.
    common: Any
    own: Any
    #: The changes of the last ``BAND_WIDTH`` years, the oldest first.
    recent: Any
    #: The chance error in the last year's log births, and its covariance.
    error: Any
    doubt: Any

    @classmethod
    def blank(cls, *draws: int) -> State:
        shapes = (CELLS,), (CELLS,), (BAND_WIDTH, CELLS), (CELLS,), (CELLS, CELLS)
        return cls(*(np.zeros((*draws, *shape)) for shape in shapes))


def shock_covariance(p: Mapping[str, Any]) -> Any:
    """The scale matrix of a year's shock, whose correlation fades with the distance in bands and in orders."""
    scale = p["shock_sd"][..., None] * p["shock_by_age"][..., _BAND] * p["shock_by_order"][..., _GROUP]
    covariance = scale[..., :, None] * scale[..., None, :]
    for axis, (place, size) in enumerate(((_BAND, len(BANDS)), (_GROUP, GROUPS))):
        powers = p["shock_correlation"][..., axis, None] ** np.arange(size)
        covariance = covariance * powers[..., np.abs(place[:, None] - place)]
    return covariance


def foretold(p: Mapping[str, Any], state: State) -> Any:
    """The next change: the trends go on in part, and so does what the same women did one band younger."""
    trends = p["persistence"][..., 0, None] * state.common + p["persistence"][..., 1, None] * state.own
    return trends + p["carry_over"][..., None] * (state.recent[..., 0, :] @ _TO_OLDER)


def remembered(p: Mapping[str, Any], state: State, change: Any, seen: Any, xp: Any) -> State:
    """The state after a year with this change, which is 0 where it is not ``seen``."""
    common = change.sum(axis=-1, keepdims=True) / xp.maximum(seen.sum(), 1)
    first, second = p["memory"][..., 0, None], p["memory"][..., 1, None]
    return state._replace(
        common=first * state.common + (1 - first) * common,
        own=second * state.own + (1 - second) * (change - seen * common),
        recent=xp.concatenate([state.recent[..., 1:, :], change[..., None, :]], axis=-2),
    )


def observe(p: Mapping[str, Any], shocks: Any, state: State, year: Changes, xp: Any) -> tuple[State, Any]:
    """The state after an observed year, and that year's log density, less its constant.

    A Kalman step splits the surprise into a real change and chance, which the next year takes back.
    """
    late, spacing = p["late_mothers"][..., None], p["spacing"][..., (_GROUP - 1).clip(0)]
    first = xp.log((year.childless_now + late) / (year.childless_before + late))
    pool = _FIRST * first + (1 - _FIRST) * (year.waiting + spacing * (year.due - year.waiting))
    observed = year.seen * (year.births - pool + state.error)
    surprise = observed - year.seen * foretold(p, state)

    # A cell that is not seen gets a variance of 1 and no surprise. A new one has two unknown errors.
    alone = year.noise * (1 + year.new) + 1 - year.seen
    covariance = (shocks + state.doubt) * (year.seen[:, None] * year.seen) + np.eye(CELLS) * alone
    precision = xp.linalg.inv(covariance)
    weighted = (precision @ surprise[..., None])[..., 0]
    squares = (weighted * surprise).sum(axis=-1)
    density = -(xp.linalg.slogdet(covariance)[1] + (TAILS + year.seen.sum()) * xp.log1p(squares / TAILS)) / 2

    error = year.noise * weighted
    doubt = np.eye(CELLS) * year.noise - precision * (year.noise[:, None] * year.noise)
    return remembered(p, state, observed - error, year.seen, xp)._replace(error=error, doubt=doubt), density


def follow(p: Mapping[str, np.ndarray], changes: Changes) -> tuple[np.ndarray, State, np.ndarray]:
    """For each draw: the log-likelihood, the last state, and the real changes of shape (years, cells)."""
    count, shocks = len(p["shock_sd"]), shock_covariance(p)
    total, state, real = np.zeros(count), State.blank(count), np.zeros((count, *changes.seen.shape))
    for number, year in enumerate(zip(*changes, strict=True)):
        # Before a short series begins, the state stays blank.
        if changes.seen[: number + 1].any():
            state, density = observe(p, shocks, state, Changes(*year), np)
            total += density
            real[:, number] = state.recent[:, -1]
    return total, state, real


def to_pymc(rates: xr.DataArray, *, progression: xr.Dataset | None = None) -> Any:
    """The model whose posterior :func:`project` draws from, to sample by other means or to extend.

    Parameters
    ----------
    rates : xarray.DataArray
        From :func:`read_rates` or :func:`rates_from_histories`.
    progression : xarray.Dataset, optional
        From :func:`estimate_progression`. By default, the paper's tables.

    Returns
    -------
    pymc.Model
    """
    import pymc as pm

    rates = checked(rates)
    check_series(rates)
    changes = yearly_changes(rates, pools_of(rates, or_published(progression)))
    with pm.Model() as model:
        pm.Potential("rates", _log_likelihood(add_priors(), changes))
    return model


def _log_likelihood(p: dict[str, Any], changes: Changes) -> Any:
    """:func:`follow`, as a graph."""
    import pytensor
    import pytensor.tensor as pt

    data, states = len(changes), len(State._fields)

    def step(*given: Any) -> list[Any]:
        shocks, *values = given[data + states :]
        year, state = Changes(*given[:data]), State(*given[data : data + states])
        after, density = observe(dict(zip(p, values, strict=True)), shocks, state, year, pt)
        return [
            *(pt.specify_shape(new, old.type.shape) for new, old in zip(after, state, strict=True)),
            density,
        ]

    years, blank = ([pt.as_tensor(own) for own in part] for part in (changes, State.blank()))
    found = pytensor.scan(
        step, years, [*blank, None], [shock_covariance(p), *p.values()], return_updates=False
    )
    return found[-1].sum()
