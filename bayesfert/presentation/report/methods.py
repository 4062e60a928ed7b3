"""The report's account of the methods, for an article. Each sentence rests on the model or on what the fit recorded."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from bayesfert.errors import counted
from bayesfert.naming import listed, plain
from bayesfert.presentation.labels import Labels
from bayesfert.presentation.text import amount_of_data
from bayesfert.presentation.words import span
from bayesfert.results.record import FitRecord
from bayesfert.results.summary import r_hat_text
from bayesfert.specification import Birth, ChildDeath, Process, Spell, Transition
from bayesfert.specification.outcome import Outcome
from bayesfert.specification.processes import ChildProcess, EventProcess

SOFTWARE = "bayesfert: Bayesian multiprocess models of births and child deaths"
_FAMILIES = {
    "hazard": "continuous-time hazard",
    "lognormal": "lognormal duration",
    "cloglog": "complementary log-log",
    "gaussian": "normal linear",
    "multinomial": "multinomial logit",
    "poisson": "Poisson",
}
#: Lines of the account for what is no part of a process by its definition, which the text gives already.
_BY_DEFINITION = re.compile(r"of other orders|deaths after age|died before age|past age|in parts|'where'")
#: What was done with coarse dates, by the words with which the account counts them.
_COARSE = {
    "each spread over": "an event that was dated only by its month or year was spread over the times that it may "
    "have had",
    "by the calendar": "events were dated by month, and the periods count calendar months",
    "by the midpoint": "a death whose interval of ages crossed the end of follow-up, or of a band or period, was "
    "placed by its midpoint",
}
_ENTRY = {
    "conditional": "Women were at risk from their entry into observation, conditional on their earlier history.",
    "whole_history": "The time before a woman's entry into observation was used as data too.",
    "approximate": "Women were at risk from their entry into observation, with no allowance for earlier selection.",
}
_SAMPLERS = {
    # True of the importance Markov chain, and of the acceptance step behind the fits of the first release.
    "guided": "Hamiltonian Monte Carlo on an approximation to the posterior, corrected by the exact posterior at "
    "each draw",
    "pymc": "PyMC's No-U-Turn sampler",
    **dict.fromkeys(("nutpie", "exact gradients", "sampled effects"), "the No-U-Turn sampler of nutpie"),
}


def methods(fit: FitRecord) -> list[str]:
    """Three paragraphs: the data, the model and the estimation."""
    model = _siblings(fit) if "sibships" in fit.run else (*_processes(fit), *_effects(fit))
    estimation = (*_method(fit), *_integration(fit), *_priors(fit), *_survey(fit), *_diagnostics(fit))
    return [" ".join(sentences) for sentences in (_data(fit), model, estimation)]


def _account(fit: FitRecord, start: str, process: str | None = None) -> list[str]:
    """What follows ``start`` in the lines of the account: of one process, or else of the whole."""
    found, inside = [], process is None
    for line in fit.run.get("account", ()):
        if process and not line.startswith(" "):
            inside = line.startswith(f"{process}:")
        if inside and line.strip().startswith(start):
            found.append(line.strip().removeprefix(start))
    return found


def _names(fit: FitRecord, names: list[str]) -> str:
    return listed([f'"{fit.model.processes[name].called(name)}"' for name in names])


def _data(fit: FitRecord) -> Iterator[str]:
    run, model = fit.run, fit.model
    children = [
        match[0] for line in run.get("account", ())[:2] if (match := re.match(r"[\d,]+ child(ren)?\b", line))
    ]
    family = (
        f" and their {children[0]}"
        if children and any("births" in p.tables for p in model.processes.values())
        else ""
    )
    groups = f", in {run['groups']:,} groups by {plain(model.level)}" if model.level else ""
    yield f"We analysed {counted(run['women'], 'woman', 'women')}{family}{groups}."
    if dropped := _account(fit, "Left out as invalid: "):
        yield f"Before that, we left out {listed(dropped)}."
    if run.get("whole_years"):
        yield "Dates were known only to the calendar year."
    assumed = {name: " ".join(_account(fit, "assumed: ", name)) for name in model.processes}
    for words, sentence in _COARSE.items():
        if names := [name for name, text in assumed.items() if words in text]:
            yield f"In {'all processes' if len(names) == len(assumed) > 1 else _names(fit, names)}, {sentence}."
    vague = any("known only to an interval" in line for line in run.get("account", ()))
    if vague and any(own.continuous for own in model.of_type(ChildDeath).values()):
        yield "In continuous time, an age at death that was reported as an interval was interval-censored."
    # A fit from before the key was kept shows late entry only in its account.
    entered = any("before entry_date" in line for line in run.get("account", ()))
    if "sibships" not in run and run.get("entry", entered):
        yield _ENTRY[model.entry]
    if count := run.get("imputations"):
        rule = "by Rubin's rules" if fit.method == "mle" else "by mixing their draws"
        yield (
            f"The model was fitted to each of {count} imputed data sets, and the fits were pooled {rule}. Events "
            "and exposure are means over them, and the other counts are those of the first."
        )


def _processes(fit: FitRecord) -> Iterator[str]:
    processes = fit.model.processes
    if len(processes) > 1:
        yield f"The model has {len(processes)} processes."
    for name, process in processes.items():
        size, family = amount_of_data(fit, name), _FAMILIES.get(process.family, plain(process.family))
        if isinstance(process, EventProcess) and not process.continuous:
            size, family = f"periods of {span(process.step)}; {size}", f"discrete-time {family}"
        article = "an" if family[0] in "aeiou" else "a"
        yield f"{_names(fit, [name])} is {article} {family} model of {_subject(process)}{_where(process)} ({size})."
        yield from _particulars(fit, process)
        if lost := [own for own in _account(fit, "not counted: ", name) if not _BY_DEFINITION.search(own)]:
            yield f"It leaves out {'; '.join(lost)}."


def _subject(process: Process) -> str:
    if isinstance(process, Birth):
        (low, high), event = (
            process.orders,
            "conceptions that led to births" if process.gestation else "births",
        )
        orders = (
            f"orders {low} to {high}"
            if high < math.inf
            else f"order {low} and above"
            if low > 1
            else "all orders"
        )
        ages = f"from age {process.age[0]:g} until {process.age[1]:g}"
        return f"{event} of {f'order {low}' if low == high else orders}, for women {ages}"
    if isinstance(process, ChildDeath):
        youngest, oldest = process.ages
        end = f"until age {span(oldest)}" if oldest < math.inf else "for as long as they were observed"
        return f"children's deaths, from {f'age {span(youngest)}' if youngest else 'birth'} {end}"
    if isinstance(process, Transition):
        origins, ends = (
            listed([f"'{x}'" for x in own], "or") for own in (process.origins, process.destinations)
        )
        ages = f"from age {process.age[0]:g} until {process.age[1]:g}"
        return f"changes in {plain(process.state)} from {origins} to {ends}, for women {ages}"
    if isinstance(process, Spell):
        kinds = listed([f"'{own}'" for own in process.events if own != "any"], "or")
        return "the ends of spells" + f" by the event {kinds}, with any other event as censoring" * bool(
            kinds
        )
    if isinstance(process, Outcome):
        against = f", against '{process.labels[0]}'" if process.distribution.unordered else ""
        return f"each {'woman' if process.table == 'women' else 'child'}'s {plain(process.outcome)}{against}"
    return process.explains


def _where(process: Process) -> str:
    whom = "children for whom, at their birth," if isinstance(process, ChildProcess) else "time when"
    whom = "women for whom" if process.measured and process.table == "women" else whom
    return f", restricted to {whom} {process.where}" * bool(process.where)


def _particulars(fit: FitRecord, process: Process) -> Iterator[str]:
    if isinstance(process, Birth):
        if process.gestation:
            yield f"Conceptions are dated {span(process.gestation)} before the birth."
        if process.death_lag and process.sees_deaths:
            yield f"A child's death acts on it after a lag of {span(process.death_lag)}."
        if process.max_duration:
            yield f"A woman is censored for good after a wait of {span(process.max_duration)}."
        if process.stop_at_multiple:
            yield "A woman is censored after a multiple delivery."
    if before := getattr(process, "before", None):
        yield f"Follow-up ends at {'the start of ' * before.is_integer()}{before:.7g}."
    if "next_conception" in process.moments:
        yield "Children are censored nine months before the end of observation, as later pregnancies are unknown."
    if "stayers" in process.formulas:
        yield "Each spell has an estimated chance of never ending in the event (stayers)."
    if others := list(process.log_hazards):
        yield f"The log hazard of {_names(fit, others)} enters it as a covariate."
    if process.missing == "group":
        yield "Any missing values of its covariates have a group of their own."


def _effects(fit: FitRecord) -> Iterator[str]:
    model, effects = fit.model, fit.model.effects
    if model.of_type(Birth) and any("merged into" in line for line in fit.run.get("account", ())):
        yield "A multiple delivery counts as one birth event."

    def uses(names: tuple[str, ...]) -> str:
        found = {
            name: [key for key, own in model.processes.items() if name in (own.effect, own.group_effect)]
            for name in names
        }
        staying = {
            name: [
                key for key, own in model.processes.items() if getattr(own, "stayers_effect", None) == name
            ]
            for name in names
        }
        places = {
            name: [f"in {_names(fit, found[name])}"] * bool(found[name])
            + [f"in the odds of being a stayer in {_names(fit, staying[name])}"] * bool(staying[name])
            for name in names
        }
        return "; ".join(f"{plain(name)}, {listed(own)}" for name, own in places.items())

    def law(count: int, distribution: str) -> str:
        if distribution == "mass_points":
            return f"a discrete distribution with {effects.points} mass points"
        related = "correlated " if effects.correlated else "independent "
        kind = "gamma" if distribution == "gamma" else "normal"
        shape = f"{related}{kind} distributions" if count > 1 else f"a {kind} distribution"
        return shape + ", as a multiplier with a mean of 1" * (kind == "gamma")

    for whose, names, distribution in (
        ("Each woman has", model.effect_names, effects.distribution),
        (f"The women of each group by {plain(model.level or '')} share", model.group_effect_names, "normal"),
    ):
        if names:
            number = counted(len(names), "random effect") if len(names) > 1 else "a random effect"
            yield f"{whose} {number} ({uses(names)}), from {law(len(names), distribution)}."
    if not (model.effect_names or model.level):
        pooled = fit.parameters["term"].eq("pooled").any()
        yield "The model has no effects of women" + ("." if pooled else " or groups.")
        return
    if loaded := [
        name
        for name, own in model.processes.items()
        if any(fit.parameters.loc[fit.parameters["process"] == name, "term"].str.startswith("loading:"))
    ]:
        yield f"In {_names(fit, loaded)}, the effect is weighted by estimated loadings."
    both = ", and those of women and groups of each other" * bool(model.effect_names and model.level)
    yield f"The effects are constant over time, and are assumed independent of the exogenous covariates{both}."


def _siblings(fit: FitRecord) -> Iterator[str]:
    ((name, process),), counts = fit.model.processes.items(), fit.run["sibships"]
    linear = process.distribution.numeric
    outcome = plain(process.outcome) if isinstance(process, Outcome) else ""
    outcome = f"death before age {span(process.ages[1])}" if isinstance(process, ChildDeath) else outcome
    yield (
        f"We compared children of the same mother in {outcome}{_where(process)}, by "
        f"{'a linear model with a fixed effect for each mother' if linear else 'the conditional logit'}."
    )
    yield from (note for note in fit.run["notes"] if note.startswith("Only children who reached"))
    if counts["children_left_out"]:
        yield from (
            f"We left out {own.removeprefix('Left out: ')}"
            for own in fit.run["notes"]
            if own.startswith("Left out: ")
        )
    yield (
        f"The estimates for {_names(fit, [name])} rest on {counted(counts['children'], 'child', 'children')} of "
        f"{counted(counts['informative'], 'mother')} with two or more children"
        + ("." if linear else " whose outcomes differ.")
    )


def _method(fit: FitRecord) -> Iterator[str]:
    chains, draws, _ = fit.draws.shape
    chains, each = (
        chains // fit.run.get("imputations", 1),
        " for each imputation" * ("imputations" in fit.run),
    )
    software = f"bayesfert {fit.run['versions']['bayesfert']}"
    if fit.method == "mle":
        kind = "penalised " * bool(_shrunk(fit)) + "pseudo-" * _weighted(fit)
        yield f"We fitted the model by maximum {kind}likelihood in {software}, and give 95% Wald intervals."
        return
    if fit.method == "laplace":
        yield (
            f"We approximated the posterior in {software} by Pareto-smoothed importance resampling from an "
            f"approximation around its mode ({chains * draws:,} draws{each})."
        )
    else:
        sampler = _SAMPLERS.get(fit.run.get("sampler", ""), "Markov chain Monte Carlo")
        size = f"{counted(chains, 'chain')} of {draws:,} draws{each}"
        yield f"We sampled the posterior in {software} by {sampler} ({size})."
    ratios = any(own.distribution.ratios for own in fit.model.processes.values())
    yield "We give posterior means and central 95% intervals" + ", exponentiated for ratios" * ratios + "."


def _integration(fit: FitRecord) -> Iterator[str]:
    model, record = fit.model, fit.run.get("integration") or {}
    if fit.run.get("sampler") == "sampled effects":
        yield "The women's effects were sampled with the parameters."
        return
    if model.effect_names:
        if model.effects.points:
            how = "exactly, as a sum over the mass points"
        elif record.get("rule") == "propagation":
            how = "by expectation propagation with a cumulant correction"
        elif model.effects.distribution == "gamma":
            how = "in closed form where one exists, and otherwise numerically"
        else:
            how = f"on a grid of {record['points']} points for each" if record else "numerically"
        yield f"The women's effects were integrated out {how}."
    if model.level:
        points = f" with {record['group_points']} points for each" if "group_points" in record else ""
        yield f"The groups' effects were integrated out by adaptive Gauss-Hermite quadrature{points}."
    if record.get("shift") and "imputations" not in fit.run:
        shift = math.ceil(100 * record["shift"]) / 100
        yield f"A more exact rule would move no estimate by more than about {shift:.2f} standard errors."


def _shrunk(fit: FitRecord) -> list[str]:
    """The smooth and the pooled terms, which have a prior under any method."""
    scales = fit.parameters[fit.parameters["kind"] == "sd"]
    laws = {"smooth": "steps of {} had a random-walk", "pooled": "groups of {} had a common normal"}
    terms = {kind: list(dict.fromkeys(scales.loc[scales["term"] == kind, "level"])) for kind in laws}
    return [
        f"The {laws[kind].format(listed(own))} prior, whose sd was estimated."
        for kind, own in terms.items()
        if own
    ]


def _priors(fit: FitRecord) -> Iterator[str]:
    yield from _shrunk(fit)
    if fit.method == "mle":
        return
    table, found = fit.parameters[fit.parameters["prior"].str.match(r"\w+\((?!0, the term)")], []
    kinds = table["kind"].where(table["process"].ne("effects") | table["term"].ne("point"), "point")
    nouns = {"sd": "standard deviations", "corr": "correlations", "mass": "masses", "point": "mass points"}
    for noun, own in table.groupby(kinds.map(nouns).fillna("coefficients"), sort=False):
        found.append(f"{_laws(list(own['prior'].str.removesuffix(' at the means').unique()))} for {noun}")
    chosen = listed([f"{text} for {key}" for key, text in fit.model.priors.items()])
    if found:
        yield f"The priors were {listed(found)}."
    if fit.run.get("pymc_model"):
        yield "The model was extended in PyMC [describe your extension and its priors here]."
    if found:
        yield (
            f"We chose {chosen}; any others were the program's defaults."
            if chosen
            else "These were the program's defaults, scaled to the data."
        )


def _laws(priors: list[str]) -> str:
    """One prior in full. Several by their distributions, with the range of the normals' sds."""
    names = priors if len(priors) == 1 else list(dict.fromkeys(text.partition("(")[0] for text in priors))
    if names == ["normal"]:
        sds = sorted({text[:-1].rpartition(" ")[2] for text in priors}, key=float)
        return f"normal (sd {' to '.join(dict.fromkeys((sds[0], sds[-1])))})"
    return listed(names, "or").replace("_", "-").replace("lkj", "LKJ").replace("dirichlet", "Dirichlet")


def _weighted(fit: FitRecord) -> bool:
    return fit.model.survey.weights and "which are all equal" not in (fit.run.get("survey") or "")


def _survey(fit: FitRecord) -> Iterator[str]:
    # The advice is for the user, not for the article's readers.
    if statement := (fit.run.get("survey") or "").partition(" To use them")[0]:
        yield statement
    if _weighted(fit) or fit.model.survey.clusters:
        if fit.method == "mle":
            yield "The standard errors are the design's sandwich estimates."
        else:
            yield "The draws were rescaled to the design's sandwich covariance, so they are no exact posterior."
    if _weighted(fit):
        yield "The counts above are not weighted."


def _diagnostics(fit: FitRecord) -> Iterator[str]:
    table, run = fit.parameters, fit.run
    least = table[["ess_bulk", "ess_tail"]].min(axis=None)
    if fit.method == "nuts" and math.isfinite(r_hat := table["r_hat"].max()) and math.isfinite(least):
        divergences = counted(run["divergences"], "draw") if run["divergences"] else "no draw"
        yield (
            f"Over the reported parameters, R-hat was at most {r_hat_text(r_hat)} and the "
            f"effective sample size (bulk and tail) at least {math.floor(least):,}; {divergences} diverged."
        )
    if fit.method == "laplace" and run.get("pareto_k") is not None and "imputations" not in run:
        yield f"Pareto k was {run['pareto_k']:.2f}, and the effective sample size at least {math.floor(least):,}."
    if not fit.converged:
        fault = "DID NOT PASS ITS CHECKS" if fit.complete else "WAS INTERRUPTED"
        yield f"THE FIT {fault}, so its estimates must not be published."
    elif run.get("no_maximum"):
        yield f"There is no finite estimate for {listed([*map(Labels(fit).reworded, run['no_maximum'])])}."
