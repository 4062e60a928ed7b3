"""Test whether all the coefficients of a term are zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayesfert.errors import InputError, counted, some, suggest
from bayesfert.printing import Page, Printed
from bayesfert.results.record import FitRecord
from bayesfert.results.summary import is_fixed


@dataclass(frozen=True, repr=False)
class JointTest(Printed):
    """The result of :meth:`bayesfert.Fit.test`.

    Attributes
    ----------
    term : str
    statistic, df, p_value : float
        Wald's chi-squared, its degrees of freedom, and its p-value.
    notes : tuple of str
        What the test assumes or leaves out.
    """

    term: str
    statistic: float
    df: int
    p_value: float
    notes: tuple[str, ...] = ()

    def _page(self) -> Page:
        p = "< 0.001" if self.p_value < 0.001 else f"= {self.p_value:.3f}"
        freedom = counted(self.df, "degree")
        return Page(
            verdict=f"{self.term}: chi-squared {self.statistic:.2f} on {freedom} of freedom, p {p}",
            notes=self.notes,
        )


def joint_test(fit: FitRecord, terms: str | Sequence[str]) -> JointTest:
    """See :meth:`bayesfert.Fit.test`."""
    keys = list(map(str, terms)) if isinstance(terms, list | tuple) and terms else [str(terms)]
    table, key = fit.parameters, ", ".join(keys)
    rows = sorted({row for name in keys for row in _rows_of(fit, name)})
    own = table.loc[rows]
    shrunk = table[table["term"].isin(["smooth", "pooled"])]
    scales = {(row.process, row.level) for row in shrunk.itertuples()}
    tested = {(row.process, row.term) for row in own.itertuples()}
    if not own["kind"].isin(["ratio", "baseline", "linear"]).all() or is_fixed(own).any() or tested & scales:
        raise InputError(
            f"'{key}' is no set of free coefficients, so Wald's test does not hold for it. Compare fits with and "
            "without it, by bf.compare_loo."
        )
    count, size = fit.run.get("imputations", 1), len(rows)
    draws = fit.draws[:, :, rows].reshape(-1, size)
    covariance = np.atleast_2d(np.cov(draws.T))
    if not (own["sd"] > 0).all() or len(draws) < 20 * size * count:
        raise InputError(
            f"'{key}' has no standard error, or too few draws for one. Merge groups, or fit with more draws."
        )
    if size > 1 and np.linalg.eigvalsh(np.corrcoef(draws.T))[0] < 1e-12:
        raise InputError(f"Some coefficients of '{key}' follow exactly from the others. Test fewer terms.")
    estimate = own["estimate"].to_numpy()
    statistic = estimate @ np.linalg.solve(covariance, estimate)
    p_value = chdtrc(size, statistic)
    notes = [] if fit.converged else [fit.verdict]
    if fit.method != "mle":
        notes.append(
            "The posterior is taken to be normal. p is the share of it that lies further out than zero."
        )
    elif count > 1:
        statistic, p_value = _pooled(estimate, covariance, draws.reshape(count, -1, size))
        notes.append("p allows for the number of imputations (Li, Raghunathan and Rubin's D1).")
    if wider := dict.fromkeys(
        row.term
        for row in table.drop(rows).itertuples()
        for process, term in tested
        if row.process == process
        and {*term.split(":")} <= {*row.term.split(":")}
        and not row.term.startswith(("loading:", "stayers:"))
    ):
        notes.append(f"The test leaves out {some(wider)}, so it is of the term where those are zero.")
    return JointTest(key, float(statistic), size, float(p_value), tuple(notes))


def _rows_of(fit: FitRecord, key: str) -> list[int]:
    """Those of ``PROCESS.TERM``, or of a term that only one process has."""
    known: dict[str, list[int]] = {}
    for index, process, term in fit.parameters[["process", "term"]].itertuples():
        # In a multinomial, a term without a category stands for those of all categories.
        starts = [f"{label}:" for label in getattr(fit.model.processes.get(process), "labels", ())]
        for name in {term, *(term.removeprefix(start) for start in starts)}:
            known.setdefault(f"{process}.{name}".replace(" ", ""), []).append(index)
    plain = key.replace(" ", "")
    found = [plain] if plain in known else [name for name in known if name.partition(".")[2] == plain]
    if len(found) > 1:
        raise InputError(
            f"Several processes have '{key}'. Write PROCESS.TERM, or a list of them: {some(found, 20)}."
        )
    if not found:
        raise InputError(f"The fit has no term '{key}'. Write PROCESS.TERM. {suggest(plain, known)}")
    return known[found[0]]


def _pooled(estimate: np.ndarray, total: np.ndarray, draws: np.ndarray) -> tuple[float, float]:
    """``draws`` has shape (imputations, draws, coefficients)."""
    count, _, size = draws.shape
    within = np.mean([np.atleast_2d(np.cov(own.T)) for own in draws], axis=0)
    increase, t = max(np.trace(np.linalg.solve(within, total)) / size - 1, 1e-9), size * (count - 1)
    statistic = estimate @ np.linalg.solve(within, estimate) / (1 + increase)
    if t > 4:
        return statistic, fdtrc(size, 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2, statistic / size)
    return statistic, fdtrc(size, t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2, statistic / size)
