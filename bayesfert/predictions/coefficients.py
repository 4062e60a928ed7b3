"""Draws of a model's parameters, in the form that the simulator takes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfert.episodes.coding import Coding
from bayesfert.errors import InputError, counted, some
from bayesfert.limits import check_whole
from bayesfert.results.record import FitRecord
from bayesfert.results.summary import NAME_COLUMNS
from bayesfert.simulation.parameters import Key, Parameters, key_name
from bayesfert.specification import Specification


@dataclass(frozen=True, eq=False)
class Coefficients:
    """``values`` has a row for each draw and a column for each of the ``keys``."""

    keys: Sequence[Key]
    values: np.ndarray
    codings: Mapping[str, Mapping[str, Coding]] | None = None
    #: What a reader of any result should know about them.
    cautions: tuple[str, ...] = ()

    @classmethod
    def of_fit(
        cls, fit: FitRecord, draws: int, rng: np.random.Generator, name: str = "The fit"
    ) -> Coefficients:
        if "sibships" in fit.run:
            raise InputError(
                f"{name} compares siblings, so it has no level of risk from which to simulate. Use a fit of "
                "the whole model, from model.fit(...)."
            )
        summary, pooled = fit.summary(), pooled_draws(fit)
        if draws > len(pooled):
            raise InputError(f"{name} has {len(pooled):,} draws, so draws cannot be {draws:,}.")
        keys, values = keys_of(summary), pooled[rng.choice(len(pooled), draws, replace=False)]
        cautions = unconverged(fit, name)
        # Maximum likelihood draws such a parameter from all over the line, even on the side that the data rule out.
        if (loose := summary["sd"].isna().to_numpy()).any():
            values[:, loose] = summary["estimate"].to_numpy()[loose]
            cautions += (
                f"{name} has no standard error for {some(key_name(keys[i]) for i in np.flatnonzero(loose))}. "
                "The estimate is used in every draw, so the intervals are too narrow. Use the method nuts.",
            )
        return cls(keys, values, codings_of(fit), cautions)

    @classmethod
    def at_most(cls, fit: FitRecord, draws: int, fewest: int, name: str = "The fit") -> Coefficients:
        """So many of the fit's draws, if it has them, and always the same ones."""
        check_whole("draws", draws, fewest)
        if (held := len(pooled_draws(fit))) < fewest:
            raise InputError(f"{name} has only {counted(held, 'draw')}. Fit it again with at least {fewest}.")
        return cls.of_fit(fit, min(int(draws), held), np.random.default_rng(0), name)

    @classmethod
    def of_table(cls, table: pd.DataFrame, draws: int) -> Coefficients:
        """Known values, the same in every draw."""
        return cls(keys_of(table), np.tile(table["estimate"].to_numpy(float), (draws, 1)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def uncertain(self) -> bool:
        return bool(np.ptp(self.values, axis=0).any())

    def centre(self) -> Coefficients:
        """The mean of the draws, as one draw."""
        return replace(self, values=self.values.mean(axis=0, keepdims=True))

    def parameters(self, model: Specification, draw: int) -> Parameters:
        return Parameters(
            model, dict(zip(self.keys, self.values[draw], strict=True)), "the fit", self.codings
        )

    def taking(self, other: Coefficients, processes: Collection[str]) -> Coefficients:
        """These coefficients, with those of some processes replaced by another fit's."""
        kept = [index for index, key in enumerate(self.keys) if key[0] not in processes]
        taken = [index for index, key in enumerate(other.keys) if key[0] in processes]
        ours, theirs = self.codings or {}, other.codings or {}
        return Coefficients(
            [self.keys[index] for index in kept] + [other.keys[index] for index in taken],
            np.hstack([self.values[:, kept], other.values[:, taken]]),
            {name: (theirs if name in processes else ours)[name] for name in ours} or None,
            other.cautions,
        )


def check_fit(fit: object, name: str = "fit") -> None:
    if not isinstance(fit, FitRecord):
        raise InputError(f"{name} must be a Fit, from model.fit(...) or bf.Fit.load(...).")


def codings_of(fit: FitRecord) -> dict[str, dict[str, Coding]]:
    stored = fit.run["codings"]
    return {
        name: {key: Coding.from_json(formula, stored[name][key]) for key, formula in process.formulas.items()}
        for name, process in fit.model.processes.items()
    }


def pooled_draws(fit: FitRecord) -> np.ndarray:
    """The draws of all chains, of shape (draws, parameters)."""
    return fit.draws.reshape(-1, fit.draws.shape[-1])


def usable_draws(fit: FitRecord) -> np.ndarray:
    """The fit's draws by chain. As in predictions, a parameter without a standard error stays at its estimate."""
    summary = fit.summary()
    return np.where(summary["sd"].isna(), summary["estimate"], fit.draws)


def keys_of(table: pd.DataFrame) -> list[Key]:
    return list(table[NAME_COLUMNS].itertuples(index=False, name=None))


def unconverged(fit: FitRecord, name: str) -> tuple[str, ...]:
    return () if fit.converged else (f"{name} did not pass its checks. {fit.verdict}",)
