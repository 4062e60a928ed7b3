"""From a model and its data to the sibling model of its child process, ready for any method of inference."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from bayesfert.comparisons.comparison import check_model
from bayesfert.comparisons.effects import without_effects
from bayesfert.comparisons.siblings.contrasts import check_contrasts, find_contrasts, used_variables
from bayesfert.comparisons.siblings.likelihood import ConditionalLogit, WithinLinear
from bayesfert.comparisons.siblings.sibships import find_sibships
from bayesfert.episodes import describe
from bayesfert.episodes.admission import checked_segments
from bayesfert.episodes.binding import bound
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import learn_codings
from bayesfert.episodes.survey import design_parts
from bayesfert.errors import InputError, counted, suggest
from bayesfert.histories import Histories
from bayesfert.histories.histories import as_histories
from bayesfert.life_terms import FUTURE
from bayesfert.likelihood.layout import Layout
from bayesfert.model import Model
from bayesfert.posterior.priors import Priors, centre_columns, chosen_priors
from bayesfert.posterior.problem import Problem
from bayesfert.specification import ChildDeath, ChildOutcome
from bayesfert.specification.priors import Prior
from bayesfert.specification.specification import located

_UNSHRUNK = {
    "smooth": "The steps of {} are not smoothed here.",
    "pooled": "The groups of {} are not pooled here: they are compared with the first, and not with their mean.",
}


class SiblingProblem(Problem):
    def __init__(self, model: Model, histories: Histories, name: str | None, linear: bool) -> None:
        self.name = child_process(model, name)[0]
        naive = naive_model(model, self.name)
        stepped = bound(_without_smoothing(naive), histories := as_histories(histories))
        self.process = child_process(stepped, None)[1]
        self.histories, found, self.warnings = checked_segments(stepped, histories)
        self._factors = naive.processes[self.name].formulas["formula"].factors
        # Where the model asks for the design, the warnings say why it was not used.
        asked = model.survey.weights or model.survey.clusters
        self._unused = None if asked else _unused_design(design_parts(histories))
        self._entry = None
        if "entry_date" in self.histories.women and model.entry != "whole_history":
            self._entry = self.histories.women["entry_date"].fillna(-np.inf).to_numpy(float)
        segments, self._tally = found[self.name]
        with located(f"[process.{self.name}]"):
            self.model, self._scale_notes = _sibling_model(stepped, linear)
            self.conditional = not self.model.processes[self.name].distribution.numeric
            self.children = find_sibships(self.process, segments, Lives.of(self.histories), self._entry)
            self.sibships = self.children.where(self.children.sizes > 1)
            self.informative = self.sibships.discordant() if self.conditional else self.sibships
            self._check_sibships()
            # Learnt from all children, so that groups and references are those of the multiprocess fit.
            self.coding = learn_codings(self.process, segments)["formula"]
            self.contrasts = find_contrasts(self.coding, self.sibships, self.informative, self.histories)
            deaths = isinstance(self.process, ChildDeath)
            doubts = check_contrasts(self.contrasts, self.histories, self.conditional, deaths)
            self.warnings += [f"{self.name}: {text}" for text in doubts]
            self.layout = Layout(self.model, {self.name: {"formula": self.contrasts.coding}})
            kind = ConditionalLogit if self.conditional else WithinLinear
            self.likelihood = kind(self.contrasts, self.layout)
        self.priors = self._priors()

    def warm_up(self, sampling: bool = False) -> None:
        self.likelihood.evaluate(self.likelihood.start()[0])

    def start(self, flat: bool) -> tuple[np.ndarray, np.ndarray]:
        theta, curvature = self.likelihood.start()
        return theta, curvature + self.priors.precision(flat)

    def facts(self) -> dict[str, Any]:
        """What ``run.json`` says of the data. Events and exposure are those of the informative sibships."""
        used, own = self.informative, self.model.processes[self.name]
        events = 0 if self.process.distribution.numeric else int(used.outcome.sum())
        exposure = len(used.child) * (own.step if isinstance(own, ChildDeath) else 1.0)
        return {
            "women": len(self.histories.women),
            "processes": {self.name: {"events": events, "exposure": exposure}},
            "sibships": {
                "two_or_more": len(self.sibships),
                "informative": len(used),
                "children": len(used.child),
                "children_left_out": len(self.histories.births) - len(self.children.child),
            },
            "survey": self._unused,
            "absorbed": self.contrasts.absorbed,
            "notes": self._notes(),
            "account": [*describe(self.histories), "", *self._account()],
            "bindings": {self.name: own.binding},
            "codings": {self.name: {"formula": self.coding.to_json()}},
        }

    def _check_sibships(self) -> None:
        if not len(self.sibships):
            raise InputError("No mother has two children whose outcome is known, so none can be compared.")
        if (self.sibships.outcome == self.sibships.outcome[self.sibships.eldest]).all():
            raise InputError(
                f"Of {counted(len(self.sibships), 'sibship')} of two or more children, none is informative: "
                "in each, all have the same outcome. A sibling model needs some that differ."
            )

    def _priors(self) -> Priors:
        """The usual defaults, scaled to the variation within mothers, unless the model has its own."""
        used, kept, size = self.informative, self.contrasts.coding.kept, len(self.layout)
        centring, units = np.eye(size), np.full(size, 1.0 if self.conditional else used.outcome.std())
        place = slice(len(kept))
        centring[place, place], spread = centre_columns(
            self.contrasts.coding, self.contrasts.gram / len(used.child)
        )
        units[place] /= spread
        priors = [Prior("normal", (0.0, 2.5 * unit)) for unit in units[place]]
        priors += [Prior("half_normal", (1.5 * unit,)) for unit in units[place.stop :]]
        # A group's coefficient holds where the numbers that multiply it are zero, which may be far away.
        units = np.abs(np.linalg.inv(centring)) @ units
        chosen = chosen_priors(Layout(self.model, {self.name: {"formula": self.coding}}))
        for index, in_whole in enumerate([*kept, len(self.coding.columns)][:size]):
            if in_whole in chosen:
                priors[index], centring[index] = chosen[in_whole], np.eye(1, size, index)
        return Priors(priors, centring, units, {})

    def _unknown(self) -> str:
        early = "" if self._entry is None else "born before entry_date or "
        early += "not chosen or " * bool(self.process.where or self.process.missing == "skip")
        if isinstance(self.process, ChildDeath):
            return f"{early}not observable to age {self.process.ages[1]:g}, whether they died or not"
        return f"{early}without a value of {self.process.outcome}"

    def _notes(self) -> list[str]:
        sibships = counted(len(self.sibships), "sibship")
        notes = [
            f"Informative: {len(self.informative):,} of {sibships} of two or more children"
            + (", those in which the outcome differs" if self.conditional else "")
            + f", with {counted(len(self.informative.child), 'child', 'children')}."
        ]
        if unknown := len(self.histories.births) - len(self.children.child):
            notes.append(f"Left out: {counted(unknown, 'child', 'children')} {self._unknown()}.")
        if self.contrasts.absorbed:
            notes.append(f"Absorbed, being the same for siblings: {', '.join(self.contrasts.absorbed)}.")
        columns = self.contrasts.coding.columns
        estimated = {factor.name for column in columns for factor, _ in column.block.factors}
        for kind, text in _UNSHRUNK.items():
            if names := sorted({f.name for f in self._factors if f.kind == kind} & estimated):
                notes.append(text.format(", ".join(names)))
        varying = used_variables(Lives.of(self.histories).varying_names(self.process), columns)
        if varying and isinstance(self.process, ChildDeath):
            notes.append(
                f"Changes in {', '.join(varying)} during a child's life do not count here: each child keeps the "
                "value with which it began."
            )
        used = used_variables(["interval", "order", "first_born", "mother_age"], columns)
        if used and isinstance(self.process, ChildDeath):
            notes.append(
                f"If a death hastens the next birth, that biases the estimates for {', '.join(used)}, "
                "and can even reverse them."
            )
        return [*notes, *self._scale_notes]

    def _account(self) -> list[str]:
        every = (self.histories.births, self.children.child, self.sibships.child, self.informative.child)
        reasons = (self._unknown(), "with no sibling to compare", "whose siblings all share their outcome")
        lines = [
            f"{self.name}, within mothers: {counted(len(self.informative.child), 'child', 'children')} "
            f"in {counted(len(self.informative), 'informative sibship')}"
        ]
        for count, reason in zip(-np.diff([len(own) for own in every]), reasons, strict=True):
            lines += [f"  not counted: {counted(count, 'child', 'children')} {reason}"] * bool(count)
        return lines + [
            f"  assumed: {len(own):,} {what}" for what, own in self._tally.assumed.items() if len(own)
        ]


def child_process(model: Model, name: str | None) -> tuple[str, ChildDeath | ChildOutcome]:
    """The child process of that name, or the only one."""
    check_model(model)
    found = {key: own for key, own in model.processes.items() if isinstance(own, ChildDeath | ChildOutcome)}
    if not found:
        raise InputError(
            'A sibling model compares children: add a process of type "child_death" or "child_outcome".'
        )
    if name is None and len(found) > 1:
        raise InputError(
            f"The model has several child processes ({', '.join(found)}). Name one with --process, "
            "or in Python with process=."
        )
    name = next(iter(found)) if name is None else name
    if name not in found:
        raise InputError(f"The model has no child process '{name}'. {suggest(str(name), found)}")
    return name, found[name]


def naive_model(model: Model, name: str) -> Model:
    """The child process alone and without its effect, so that siblings count as strangers."""
    others = {other: None for other in model.processes if other != name}
    return without_effects(model).replace(title="Naive model", **others)


def _without_smoothing(naive: Model) -> Model:
    """The same model with plain steps and groups for smooth and pooled terms, which leaves the rows their names."""
    name, process = child_process(naive, None)
    unwanted = tuple(
        f"{name}.{start}" for start in ("smooth.", "pooled.", *(f"{key}:" for key in process.formulas))
    )
    priors = {
        key: text for key, text in naive.priors.items() if not f"{key}.".replace(" ", "").startswith(unwanted)
    }
    return naive.replace(priors=priors).update(
        name, formula=re.sub(r"\bpooled\s*\(", "C(", re.sub(r"\bsmooth\s*\(", "steps(", process.formula))
    )


def _sibling_model(naive: Model, linear: bool) -> tuple[Model, list[str]]:
    """The model that a sibling fit carries, which sets the scale of its results, and notes on that scale."""
    name, process = child_process(naive, None)
    family, notes = process.distribution, []
    own: ChildDeath | ChildOutcome
    if any(factor.kind == "offset" for factor in process.formulas["formula"].factors):
        raise InputError("A sibling model has no offset(...). Use I(...), whose coefficient is estimated.")
    if family.categorical or (family.counts and not linear):
        remedy = "Use linear=True (--linear)." if family.counts else "Recode the outcome as a yes/no."
        raise InputError(f'There is no sibling model for the family "{process.family}". {remedy}')
    if isinstance(process, ChildOutcome):
        own = process.model_copy(update={"family": "gaussian" if linear else family.among_siblings})
    elif process.stayers:
        raise InputError("A sibling model has no stayers. Remove 'stayers' from the process.")
    elif future := sorted(process.moments & set(FUTURE)):
        raise InputError(f"A sibling model reads each child's covariates at its birth. Remove {future[0]}.")
    elif process.ages[1] == np.inf:
        raise InputError(
            "A sibling model compares which children died before some age. Give that age, as in until = 1."
        )
    else:
        notes += _death_notes(process, linear or not family.ratios)
        until, formula = process.ages[1], process.formula
        if linear:
            own = ChildOutcome(family="gaussian", outcome=f"death before age {until:g}", formula=formula)
        else:
            own = ChildDeath(family="logit", until=until, step=until, before=process.before, formula=formula)
        own = own.copy(update={"where": process.where, "missing": process.missing, "title": process.title})
        notes += [f"Only children who reached age {process.ages[0]:.3g} are compared."] * (
            process.ages[0] > 0
        )
    if linear and not family.numeric:
        notes.append(
            "The coefficients are differences in probability. Their intervals assume the same variance for "
            "all children, so they are too narrow for groups at high risk."
        )
    elif own.distribution.ratios and not family.ratios:
        notes.append(f"These are odds ratios, though the process itself has {process.family} coefficients.")
    rescaled = own.family != process.family and (linear or not family.ratios or family.log_time)
    if rescaled and naive.priors:
        notes.append("The model's [priors] are on another scale, so the defaults stand in for them.")
    if ignored := _unused_design([key for key in ("weights", "clusters") if getattr(naive.survey, key)]):
        notes.append(f"[survey] does not apply. {ignored}")
    title = f"Sibling model: {'linear, within mothers' if own.distribution.numeric else 'conditional logit'}"
    priors = {} if rescaled else naive.priors
    return naive.replace(
        title=title,
        priors=priors,
        survey=None,
        **{name: own.bound(process.binding[0] or (), process.binding[1])},
    ), notes


def _unused_design(parts: list[str]) -> str | None:
    """What it means for a sibling fit that it cannot use these parts of a survey's design."""
    effects = {
        "weights": "the estimates describe the sample and not the population",
        "clusters": "the intervals treat mothers as independent",
    }
    if not parts:
        return None
    return (
        f"The data's {' and '.join(parts)} were ignored, as a sibling model cannot use them. "
        f"So {', and '.join(effects[part] for part in parts)}."
    )


def _death_notes(process: ChildDeath, linear: bool) -> list[str]:
    """With ``linear``, another note says how the scales differ."""
    odds = not process.distribution.log_hazard
    if not process.continuous and process.ages[1] == process.step:
        note = "" if odds or linear else "These are odds ratios"
    else:
        note = f"Each child is one trial: death before age {process.ages[1]:g} or not."
        note += " The clock year is read at its birth." * ("year" in process.variables)
        note += "" if linear else " These are odds ratios for that death"
    if note and not linear and process.distribution.log_time:
        note += ", while the process itself has ratios of times, which lie on the other side of 1."
    elif note and not linear:
        theirs = "odds ratios for each period" if odds else "hazard ratios"
        note += f", while the process itself has {theirs}. Where deaths are common, these lie further from 1."
    return [note] if note else []
