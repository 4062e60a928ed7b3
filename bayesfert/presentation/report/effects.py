"""The report's pictures and sentences on how the effects vary between women and between groups."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaln

from bayesfert.histories import Histories
from bayesfert.naming import capital, listed, plain
from bayesfert.predictions.group_effects import group_effects, variance_shares
from bayesfert.presentation.plots import plot_group_effects
from bayesfert.presentation.report.panels import Panel, new_axes, panel
from bayesfert.presentation.rows import measure
from bayesfert.printing import literal
from bayesfert.results.record import FitRecord

BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"
#: The number of draws that are drawn faintly behind an estimate.
_FAINT = 30
#: The draws behind each group's effects. Their intervals owe little to the parameters' uncertainty.
_FOR_GROUPS = 10
_LINES = ((BLUE, "-"), (ORANGE, "--"), (GREEN, ":"))


class EffectDraws:
    """The parameters of the effects by (term, level): their estimates, and their draws where they have any."""

    def __init__(self, fit: FitRecord, of_groups: bool = False) -> None:
        own = fit.parameters[fit.parameters["process"] == "effects"]
        own = own[own["level"].str.partition(",")[0].isin(fit.model.group_effect_names) == of_groups]
        keys = list(zip(own["term"], own["level"], strict=True))
        pooled = fit.draws.reshape(-1, len(fit.parameters))[:, own.index]
        self.fit, self.names = fit, fit.model.group_effect_names if of_groups else fit.model.effect_names
        self.who, self.distribution = (
            ("groups", "normal") if of_groups else ("women", fit.model.effects.distribution)
        )
        self.estimate = dict(zip(keys, own["estimate"], strict=True))
        self.bounds = dict(zip(keys, own[["lower", "upper"]].to_numpy(), strict=True))
        # At a boundary, maximum likelihood has no standard error, and its draws mean nothing.
        self.draws = {key: x for key, x, sd in zip(keys, pooled.T, own["sd"], strict=True) if sd > 0}

    def some(self, key: tuple[str, str]) -> np.ndarray:
        """The estimate, and then the same few draws of every parameter. An absent correlation is zero."""
        estimate = self.estimate.get(key, 0.0)
        draws = self.draws.get(key, np.array([estimate]))
        return np.append(estimate, draws[np.linspace(0, len(draws) - 1, _FAINT).astype(int)])


def effects(fit: FitRecord) -> tuple[list[Panel], list[str]]:
    """The panels of the women's effects, and what they show in words."""
    own = EffectDraws(fit)
    pairs = list(combinations(own.names, 2))
    if own.distribution == "mass_points":
        panels = [_mass_points(own, pair) for pair in pairs] or [_mass_points(own, own.names)]
    elif own.distribution == "gamma" or not pairs:
        panels = [_density(own, name) for name in own.names]
    else:
        panels = [_ellipses(own, *pair) for pair in pairs]
    for term, what in (("sd", "Standard deviation"), ("corr", "Correlation")):
        if keys := [key for key in own.draws if key[0] == term]:
            tops = [np.quantile(own.draws[key], 0.99) for key in keys]
            together = term == "corr" or max(tops) < 8 * min(tops)
            panels += [_uncertainty(own, part, what) for part in ([keys] if together else zip(keys))]
    return panels, _sentences(own)


def communities(fit: FitRecord, histories: Histories | None) -> tuple[list[Panel], list[str]]:
    """The same for the groups of a level. With the histories, each group's own effects are drawn."""
    own = EffectDraws(fit, of_groups=True)
    if histories is None or not fit.complete:
        panels = [_ellipses(own, *own.names) if len(own.names) == 2 else _density(own, own.names[0])]
        return panels, [*_sentences(own), *_shares(fit)]
    found, panels = group_effects(fit, histories, draws=_FOR_GROUPS), []
    for name, each in found.groupby("effect", sort=False):
        ax = plot_group_effects(found, str(name), ax=new_axes(), named=False)
        caption = (
            f"Each group's effect with its 95% interval. {(each['lower'] > 0).sum():,} lie clearly above the mean, "
            f"and {(each['upper'] < 0).sum():,} below. bf.group_effects gives them by name."
        )
        panels.append(panel(ax, f"{capital(plain(str(name)))}, group by group", caption))
    return panels, [*_sentences(own), *_shares(fit)]


def _shares(fit: FitRecord) -> Iterator[str]:
    model, who = fit.model, {fit.model.level: "groups"}
    for process, parts in variance_shares(fit).groupby("process", sort=False):
        shares = [
            f"{r.estimate:.0%} ({r.lower:.0%} to {r.upper:.0%}) between {who.get(r.between, r.between)}"
            for r in parts.itertuples()
        ]
        called = model.processes[process].called(process)
        yield f'The variance that the covariates leave in "{called}" lies {listed(shares)}.'


def _sentences(own: EffectDraws) -> list[str]:
    found, one = [], "woman" if own.who == "women" else "group"
    for name in own.names:
        processes = own.fit.model.processes.items()
        process, keys = next(pair for pair in processes if name in (*pair[1].effects, pair[1].group_effect))
        sd, staying = own.estimate["sd", name], name not in (keys.effect, keys.group_effect)
        scale = "Odds ratio" if staying else measure(own.fit, process)
        text = f"The effect {plain(name)} has an sd of {sd:.2f}."
        if own.distribution == "normal" and scale.endswith("ratio") and sd < 10:
            loaded = ", where its loading is 1" * bool(
                (keys.loading or keys.distribution.unordered) and not staying
            )
            what = scale.split()[0].lower() + " of being a stayer" * staying
            text += (
                f" A {one} one sd above the mean has {math.exp(sd):.2f} times the {what} "
                f'in "{keys.called(process)}" of a {one} at the mean{loaded}.'
            )
        found.append(text)
    for (term, level), estimate in own.estimate.items():
        if term == "corr":
            (first, second), (lower, upper) = map(plain, level.split(",")), own.bounds[term, level]
            if lower > 0 or upper < 0:
                side = "high" if lower > 0 else "low"
                reading = f"{own.who.capitalize()} high in {first} tend to be {side} in {second}."
            else:
                reading = "The data do not settle its sign."
            interval = "no interval" if math.isnan(lower) else f"{lower:.2f} to {upper:.2f}"
            found.append(f"The correlation of {first} and {second} is {estimate:.2f} ({interval}). {reading}")
    return found


def ellipse(sds: tuple[float, float], correlation: float, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The smallest outline that holds this share of a normal distribution in two dimensions."""
    angle, radius = np.linspace(0, 2 * np.pi, 61), math.sqrt(-2 * math.log(1 - share))
    shift = math.acos(min(max(correlation, -1), 1))
    return radius * sds[0] * np.cos(angle), radius * sds[1] * np.cos(angle - shift)


def _faint(ax: Axes, lines: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
    """As one line with gaps, which is drawn much sooner than many."""
    x, y = (np.concatenate([np.append(line[axis], np.nan) for line in lines]) for axis in (0, 1))
    ax.plot(x, y, color="0.75", linewidth=0.4)


def _ellipses(own: EffectDraws, first: str, second: str) -> Panel:
    ax = _plane(first, second)
    keys = (("sd", first), ("sd", second), ("corr", f"{first},{second}"))
    best, *faint = zip(*map(own.some, keys), strict=True)
    _faint(ax, [ellipse(draw[:2], draw[2], 0.95) for draw in faint])
    for share in (0.95, 0.5):
        ax.fill(*ellipse(best[:2], best[2], share), facecolor=(BLUE, 0.22), edgecolor=BLUE, zorder=3)
    across, up = (max(3.6 * sd, 0.1) for sd in best[:2])
    ax.set(xlim=(-across, across), ylim=(-up, up))
    caption = (
        f"The inner ellipse holds half of the {own.who} and the outer 95%, at the estimates. "
        f"Grey lines are the outer ellipse in {_FAINT} draws, and show how uncertain it is."
    )
    return panel(ax, capital(f"{plain(first)} and {plain(second)}"), caption)


def _density(own: EffectDraws, name: str) -> Panel:
    ax, sds = new_axes(), np.maximum(own.some(("sd", name)), 0.01)[:, None]
    if gamma := own.distribution == "gamma":
        x = np.linspace(0, 1 + 4 * sds[0, 0], 152)[1:]
        shape = sds**-2
        densities = np.exp(shape * np.log(shape * x) - shape * x - gammaln(shape)) / x
    else:
        x = np.linspace(-3.5, 3.5, 151) * sds[0, 0]
        densities = np.exp(-((x / sds) ** 2) / 2) / (sds * math.sqrt(2 * math.pi))
    _faint(ax, [(x, each) for each in densities[1:]])
    ax.fill_between(x, densities[0], facecolor=(BLUE, 0.22), edgecolor=BLUE, zorder=3)
    ax.set(xlabel=literal(f"{'Multiplier' if gamma else 'Effect'}: {plain(name)}"), ylabel="Density")
    ax.set_ylim(0, 1.4 * densities[0].max())
    return panel(
        ax, f"{capital(plain(name))} among {own.who}", f"At the estimate. Grey lines are {_FAINT} draws."
    )


def _mass_points(own: EffectDraws, names: tuple[str, ...]) -> Panel:
    labels = [level for term, level in own.estimate if term == "mass"]
    masses = np.array([own.estimate["mass", label] for label in labels])
    x, *rest = (np.array([own.estimate["point", f"{name},{label}"] for label in labels]) for name in names)
    if rest:
        ax, y = _plane(*names), rest[0]
        ax.scatter(x, y, 15 + 500 * masses, facecolor=(BLUE, 0.4), edgecolor=BLUE)
        ax.margins(0.25)
    else:
        ax, y = new_axes(), 100 * masses
        ax.vlines(x, 0, y, color=BLUE, linewidth=5)
        ax.margins(0.2)
        ax.set(xlabel=literal(f"Effect: {plain(names[0])}"), ylabel="Percent of women", ylim=(0, 110))
    for across, up, mass in zip(x, y, masses, strict=True):
        lift = 4 + bool(rest) * 11 * math.sqrt(mass)
        ax.annotate(f"{mass:.0%}", (across, up), (0, lift), textcoords="offset points", ha="center")
    caption = "Each mass point is a kind of woman, shown with its share at the estimates."
    return panel(ax, capital(" and ".join(map(plain, names))), caption)


def _plane(first: str, second: str) -> Axes:
    ax = new_axes()
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel=literal(f"Effect: {plain(first)}"), ylabel=literal(f"Effect: {plain(second)}"))
    return ax


def _uncertainty(own: EffectDraws, keys: Sequence[tuple[str, str]], across: str) -> Panel:
    ax = new_axes()
    for number, key in enumerate(keys):
        colour, line = _LINES[number % len(_LINES)]
        low, high = np.quantile(own.draws[key], [0.001, 0.999])
        density, edges = np.histogram(own.draws[key], 25, (low, high), density=True)
        x, y = np.repeat(edges, 2), np.pad(np.repeat(density, 2), 1)
        ax.fill_between(x, y, color=colour, alpha=0.2, linewidth=0)
        label = literal(", ".join(map(plain, key[1].split(","))))
        ax.plot(x, y, color=colour, linestyle=line, linewidth=1, label=label)
    ax.set(xlabel=across, ylabel="Density", ylim=(0, (1.05 + 0.13 * len(keys)) * ax.get_ylim()[1]))
    if keys[0][0] == "corr":
        ax.set_xlim(-1, 1)
        ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    else:
        ax.set_xlim(left=0)
    ax.legend(frameon=False, loc="upper right", borderaxespad=0)
    source = "the normal approximation around the maximum" if own.fit.method == "mle" else "the posterior"
    what = "sd" if keys[0][0] == "sd" else across.lower()
    return panel(ax, f"Uncertainty of the {what}", f"The draws from {source}.")
