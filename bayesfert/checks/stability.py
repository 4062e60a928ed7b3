"""Whether coefficients are the same in fits to different women."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, stats

from bayesfert.errors import InputError, some, suggest
from bayesfert.predictions.coefficients import check_fit, keys_of, pooled_draws, unconverged
from bayesfert.predictions.notes import warn
from bayesfert.predictions.scenarios import form
from bayesfert.printing import Page, Printed
from bayesfert.results.record import FitRecord
from bayesfert.results.summary import NAME_COLUMNS, is_fixed
from bayesfert.simulation.parameters import Key, key_name

ALL_TERMS = "all terms"
_DIFFERENCE = ["estimate", "sd", "lower", "upper", "probability_positive"]


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Printed):
    """The result of :func:`check_stability`.

    Attributes
    ----------
    tests : DataFrame
        By ``process`` and ``term``: the Wald ``statistic``, ``df`` and ``p``. The term ``all terms`` tests
        those of a process together.
    differences : DataFrame
        For each coefficient and each pair of fits, that of ``fit`` ``minus`` the other's: ``estimate``,
        ``sd``, ``lower``, ``upper`` (95%) and ``probability_positive``.
    notes : tuple of str
    """

    tests: pd.DataFrame
    differences: pd.DataFrame
    notes: tuple[str, ...] = ()

    def _page(self) -> Page:
        title = "Wald tests that the coefficients are equal in all fits"
        return Page(tables={title: self.tests}, notes=self.notes)


def check_stability(fits: Mapping[str, FitRecord], *, terms: Iterable[str] | None = None) -> Stability:
    """Test that coefficients are equal across fits of one model to independent samples, such as cohorts.

    Parameters
    ----------
    fits : dict
        Two or more fits, by name. No woman may be in two of them.
    terms : list of str, optional
        The terms to compare, as ``summary()`` names them. By default, all.

    Returns
    -------
    Stability
        With the tables ``tests`` and ``differences``.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("Give two or more fits by name, as in {'1936-40': a, '1941-45': b}.")
    for name, fit in fits.items():
        check_fit(fit, f"'{name}'")
    _check_different_women(fits)
    tables = {name: fit.parameters.set_index(NAME_COLUMNS) for name, fit in fits.items()}
    keys, cautions = _comparable(fits, tables, terms)
    cautions += [text for name, fit in fits.items() for text in unconverged(fit, f"The fit '{name}'")]
    tests = pd.DataFrame(_tests(list(fits.values()), keys), columns=["process", "term", "statistic", "df"])
    tests["p"] = stats.chi2.sf(tests["statistic"], tests["df"])
    differences = pd.concat(
        pd.DataFrame(keys, columns=NAME_COLUMNS)
        .assign(fit=later, minus=earlier)
        .join(_difference(fits[later], fits[earlier], keys))
        for earlier, later in combinations(fits, 2)
    )
    if any("imputations" in fit.run for fit in fits.values()):
        cautions.append(
            "The tests take the pooled variances as known, so with few imputations their p-values are too small."
        )
    warn(cautions)
    if any(fit.model.survey.clusters for fit in fits.values()):
        cautions.append(
            "Each fit's uncertainty respects its survey's design, but the fits are taken as independent. Cohorts "
            "of one survey share clusters, so their tests are approximate."
        )
    elif any(fit.model.survey.weights for fit in fits.values()):
        cautions.append("The tests respect the survey's weights in the fits that used them, and no clusters.")
    return Stability(tests, differences.sort_index(kind="stable").reset_index(drop=True), tuple(cautions))


def wald(estimates: Sequence[np.ndarray], covariances: Sequence[np.ndarray]) -> float:
    """The Wald statistic for the equality of independent vectors of estimates."""
    gaps = np.concatenate([own - estimates[0] for own in estimates[1:]])
    covariance = linalg.block_diag(*covariances[1:]) + np.tile(covariances[0], (len(estimates) - 1,) * 2)
    scale = np.sqrt(np.diag(covariance))
    return float(gaps / scale @ np.linalg.solve(covariance / np.outer(scale, scale), gaps / scale))


def moments(fit: FitRecord, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
    """The estimates of some coefficients and their covariance, whose correlations are those of the draws."""
    columns = _columns(fit, keys)
    estimate, sd = fit.summary()[["estimate", "sd"]].to_numpy()[columns].T
    return estimate, np.corrcoef(pooled_draws(fit)[:, columns], rowvar=False) * np.outer(sd, sd)


def _columns(fit: FitRecord, keys: Sequence[Key]) -> list[int]:
    position = {key: index for index, key in enumerate(keys_of(fit.summary()))}
    return [position[key] for key in keys]


def _tests(fits: Sequence[FitRecord], keys: Sequence[Key]) -> Iterator[tuple[str, str, float, int]]:
    # The last mass is what the others leave.
    free = [key for key in keys if key != ("effects", "mass", str(fits[0].model.effects.points))]
    for process in dict.fromkeys(key[0] for key in free):
        own = [key for key in free if key[0] == process]
        sets = {term: [key for key in own if key[1] == term] for _, term, _ in own}
        # The sd of mass points follows from them, so the effects' parameters cannot be tested together.
        if len(sets) > 1 and not (process == "effects" and fits[0].model.effects.points):
            sets[ALL_TERMS] = own
        for term, chosen in sets.items():
            if len(chosen) * 10 > min(len(pooled_draws(fit)) for fit in fits):
                raise InputError(
                    f"A test of {len(chosen)} coefficients needs {len(chosen) * 10:,} draws in each fit, to "
                    "know their correlations. Fit with more draws, or choose fewer terms."
                )
            estimates, covariances = zip(*(moments(fit, chosen) for fit in fits), strict=True)
            yield process, term, wald(estimates, covariances), len(chosen) * (len(fits) - 1)


def _difference(fit: FitRecord, other: FitRecord, keys: Sequence[Key]) -> pd.DataFrame:
    one, two = (own.summary().iloc[_columns(own, keys)].reset_index() for own in (fit, other))
    estimate, sd = one["estimate"] - two["estimate"], np.hypot(one["sd"], two["sd"])
    if fit.method == other.method == "mle":
        spread = [*stats.norm.interval(0.95, estimate, sd), stats.norm.cdf(estimate / sd)]
    else:
        # Fits with one seed share their random numbers, so their draws must be paired at random.
        rng = np.random.default_rng(0)
        first, second = (pooled_draws(own)[:, _columns(own, keys)] for own in (fit, other))
        gaps = rng.choice(first, 20_000) - rng.choice(second, 20_000)
        spread = [*np.quantile(gaps, [0.025, 0.975], axis=0), (gaps > 0).mean(axis=0)]
    return pd.DataFrame(dict(zip(_DIFFERENCE, [estimate, sd, *spread], strict=True)))


def _check_different_women(fits: Mapping[str, FitRecord]) -> None:
    for one, other in combinations(fits, 2):
        first, second = ([fits[name].run[key] for key in ("women", "processes")] for name in (one, other))
        if first == second:
            raise InputError(
                f"'{one}' and '{other}' have the same women, events and exposure. The tests need independent "
                "samples. To compare models of one sample, use bf.table."
            )


def _comparable(
    fits: Mapping[str, FitRecord], tables: Mapping[str, pd.DataFrame], terms: Iterable[str] | None
) -> tuple[list[Key], list[str]]:
    """The coefficients to compare, and what is said of those left out."""
    keys = list(dict.fromkeys(key for table in tables.values() for key in table.index))
    if terms is not None:
        known = {key[1].replace(" ", ""): key[1] for key in keys}
        chosen = [str(term) for term in ([terms] if isinstance(terms, str) else terms)]
        for term in chosen or [""]:
            if term.replace(" ", "") not in known:
                raise InputError(f"The fits have no term '{term}'. {suggest(term, known.values())}")
        keys = [key for key in keys if key[1] in {known[term.replace(" ", "")] for term in chosen}]
    (first_name, first), *others = fits.items()
    for process in dict.fromkeys(key[0] for key in keys):
        for name, fit in others:
            if form(fit.model, process) != form(first.model, process):
                raise InputError(
                    f"The models of '{first_name}' and '{name}' differ in {process}, so their coefficients "
                    "mean different things. Fit the same model to both."
                )
    if {True, False} <= {fit.run.get("whole_years") for fit in fits.values()}:
        unlike = [
            "Only some of the fits have their dates in whole years, which alone can change coefficients."
        ]
    else:
        unlike = []
    references = pd.concat(tables.values()).groupby(["process", "term"])["reference"].unique()
    for (process, term), groups in references.items():
        if len(groups) > 1 and any(key[0] == process for key in keys):
            raise InputError(
                f"The fits have different reference groups for {process} {term} ({some(groups)}). "
                f"Name one that all samples have, as in C({term}, ref=...)."
            )
    known_sd = (
        pd.concat([own["sd"].mask(is_fixed(own)) for own in tables.values()], axis=1).notna().all(axis=1)
    )
    usable, left_out = ([key for key in keys if known_sd[key] == wanted] for wanted in (True, False))
    text = f"Not compared, since some fit lacks the group or its standard error: {some(map(key_name, left_out), 20)}."
    if not usable:
        raise InputError(f"{text} Choose other terms.")
    return usable, [text] * bool(left_out) + unlike
