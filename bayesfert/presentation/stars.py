"""Stars for the journals that demand them. One star at 0.05 always agrees with the 95% interval."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from bayesfert.errors import InputError
from bayesfert.presentation.rows import Key
from bayesfert.results.imputations import freedom
from bayesfert.results.record import FitRecord
from bayesfert.results.summary import NAME_COLUMNS, is_fixed

_USUAL = (0.05, 0.01, 0.001)


def star_levels(stars: object) -> tuple[float, ...]:
    """The two-sided level of each number of stars."""
    if stars is None or isinstance(stars, bool | np.bool_):
        return _USUAL if stars else ()
    levels: list[Any] = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, Real) and 0 < float(level) < 0.5 for level in levels):
        raise InputError(f"stars is True, or levels below 0.5 such as [0.1, 0.05, 0.01], not {stars!r}.")
    return tuple(sorted(set(map(float, levels)), reverse=True))


def stars_of(fit: FitRecord, levels: tuple[float, ...]) -> dict[Key, str]:
    """By the summary's names: a star for each level whose central interval leaves out a coefficient of zero."""
    table, count = fit.parameters, np.zeros(len(fit.parameters), dtype=int)
    for level in _usable(fit, levels):
        if fit.method == "mle":
            estimate, sd, pairs = (
                table["estimate"].to_numpy(),
                table["sd"].to_numpy(),
                table["kind"] == "corr",
            )
            with np.errstate(all="ignore"):
                z = np.where(pairs, np.arctanh(estimate) * (1 - estimate**2), estimate) / sd
            limit = ndtri(1 - level / 2)
            if "imputations" in fit.run:
                share = np.array(fit.run["missing_information"])
                limit = stdtrit(freedom(fit.run["imputations"], share), 1 - level / 2)
            count += np.abs(z) > limit
        else:
            lower, upper = np.quantile(fit.draws.reshape(-1, len(table)), [level / 2, 1 - level / 2], axis=0)
            count += (lower > 0) | (upper < 0)
    # Zero is no hypothesis for a baseline, a loading, an sd or a fixed number.
    tested = table["kind"].isin(["ratio", "linear", "corr"]) & (table["sd"] > 0)
    tested &= ~table["term"].str.contains("(?:^|:)Intercept$|^loading:") & ~is_fixed(table)
    tested &= (table["process"] != "effects") | (table["kind"] == "corr")
    keys = table[NAME_COLUMNS].itertuples(index=False, name=None)
    return {key: "*" * int(own) for key, own in zip(keys, count * tested, strict=True)}


def star_notes(fits: Iterable[FitRecord], levels: tuple[float, ...]) -> list[str]:
    """What the stars mean, for each kind of fit in the table."""
    notes: list[str] = []
    for fit in fits if levels else ():
        usable = dict(enumerate(_usable(fit, levels), 1))
        if fit.method == "mle":
            marks = ", ".join(f"{'*' * count} p < {level:g}" for count, level in usable.items())
            notes.append(f"Stars, by maximum likelihood: {marks} (two-sided Wald tests).")
            continue
        if usable:
            marks = ", ".join(f"{'*' * count} {100 * (1 - level):g}%" for count, level in usable.items())
            notes.append(
                f"Stars, for a posterior: the central interval ({marks}) leaves out a ratio of 1, or a coefficient "
                "or correlation of 0. They are not p-values."
            )
        if len(usable) < len(levels):
            notes.append(f"With {_draws(fit):,} draws, a fit has too few to earn {'*' * (len(usable) + 1)}.")
    return list(dict.fromkeys(notes)) + ["Baselines, loadings and sds get no stars."] * bool(notes)


def _draws(fit: FitRecord) -> int:
    return fit.draws.shape[0] * fit.draws.shape[1]


def _usable(fit: FitRecord, levels: tuple[float, ...]) -> list[float]:
    """Draws cannot show a tail that is too small to hold one of them."""
    return [level for level in levels if fit.method == "mle" or _draws(fit) * level / 2 >= 1]
