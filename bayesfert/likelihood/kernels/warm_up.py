"""Compile all kernels, or load them from the cache, so that the time this takes can be shown apart."""

from __future__ import annotations

from functools import cache

import numpy as np

from bayesfert.likelihood.kernels import WIDTH, several_draws
from bayesfert.likelihood.kernels.propagation import workspace
from bayesfert.likelihood.kernels.quadrature import integrate
from bayesfert.likelihood.kernels.rates import rates_backward, rates_forward, rates_of_draws
from bayesfert.likelihood.kernels.several_draws import integrate_draws, vectors
from bayesfert.likelihood.kernels.shifted import integrate_shifted
from bayesfert.likelihood.shared_terms import SharedTerms, TermsBuilder


@cache
def compile_kernels(propagated: bool = False) -> None:
    """Call each kernel on one woman with one episode. No model or data needs any other signature."""
    one, first, shared = np.ones(1), np.zeros(1, dtype=np.int64), _one_woman()
    data = shared.nodes, shared.blocks, one, one, one, first, np.zeros((1, 8)), np.ones(8), 1, False, True
    integrate(*data, None)
    if propagated:
        integrate(*data, workspace(np.arange(8) - 3.5, np.eye(1), 0))
    compile_rates()


def compile_rates() -> None:
    """The part of that which a second process can do meanwhile."""
    one, arrays = np.ones(1), _one_row()
    rates_backward(arrays, *rates_forward(arrays, one, True, np.ones(1)), True, one, np.ones(1))


@cache
def compile_shifted() -> None:
    """Likewise for the kernel that only a model with a level needs."""
    one, first = np.ones(1), np.zeros(1, dtype=np.int64)
    shared, rule = _one_woman(), (np.zeros((1, 8)), np.ones(8))
    groups, given = (first, one, one > 0, np.zeros((1, 2, 1))), (one, one, first, first)
    integrate_shifted(shared.nodes, shared.blocks, groups, given, rule, 1, False, False, np.zeros((0, 0)))


@cache
def compile_draws() -> None:
    """Likewise for the kernels that only a sampler needs."""
    one, first, lanes = np.ones(1), np.zeros(1, dtype=np.int64), np.ones((1, WIDTH))
    rates_of_draws(_one_row(), lanes, True, vectors(1))
    shared, rule = _one_woman(), (np.zeros((1, 8, WIDTH)), vectors(8))
    groups, given = (first, one, one < 0, np.zeros((1, 2, 1, WIDTH))), (vectors(1), lanes, first, first)
    room = several_draws.workspace(1, 1, 8, 1)
    integrate_draws(shared.nodes, shared.blocks, groups, given, rule, 1, False, room, lanes[None])


def _one_row() -> tuple:
    one, zero, offsets = np.ones(1), np.zeros(1, dtype=np.uint32), np.arange(2, dtype=np.uint32)
    none = np.zeros((1, 0))
    return (offsets, zero, one), (zero, none, none, np.zeros(0)), (zero, offsets, zero, one)


def _one_woman() -> SharedTerms:
    builder, first = TermsBuilder(1, 1), np.zeros(1, dtype=np.int64)
    builder.counts(first, 0, first, first, np.ones(1))
    return builder.build()
