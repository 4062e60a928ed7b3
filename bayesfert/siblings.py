"""Models that compare the children of one mother, alone or beside the naive and multiprocess models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bayesfert.comparisons.comparison import Comparison, in_turn
from bayesfert.comparisons.siblings.problem import SiblingProblem, child_process, naive_model
from bayesfert.episodes import complete_cases
from bayesfert.histories import Histories
from bayesfert.inference.driver import prepared, solve
from bayesfert.inference.methods import check_settings
from bayesfert.model import Fit, Model
from bayesfert.presentation.rows import SAMPLE, rows
from bayesfert.presentation.tables import OF_WHOLE_MODEL, Table, table
from bayesfert.specification import Birth

_HEADINGS = ("naive", "sibling", "multiprocess")


def fit_siblings(
    model: Model,
    histories: Histories,
    *,
    process: str | None = None,
    linear: bool = False,
    method: str = "nuts",
    seed: int | None = None,
    draws: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    progress: bool = True,
    sampler: str = "auto",
) -> Fit:
    """Fit a model's child process by comparing only children of the same mother.

    A death or a yes/no gets the exact conditional logit, and a gaussian outcome the within-mother linear
    model. A death is one trial for each child: whether it died before the age ``until``.

    Parameters
    ----------
    model : Model
        Its other processes and its effects play no part.
    histories : Histories
    process : str, optional
        The name of the child process, if the model has several.
    linear : bool
        Whether a death or a yes/no also gets the linear model, for differences in probability.
    method, seed, draws, chains, cores, progress, sampler
        As for :meth:`Model.fit`.

    Returns
    -------
    Fit
        Its rows are named as in the model's own fit. The terms that siblings share have none, and are
        listed in ``run["absorbed"]``. ``run["sibships"]`` counts the mothers with ``two_or_more`` children
        and the ``informative`` among them.

    Raises
    ------
    InputError
        If terms are collinear within mothers, as maternal age and birth year are.
    """
    settings = check_settings(method, seed, draws, chains, cores, progress, sampler)
    problem = prepared(settings, lambda: SiblingProblem(model, histories, process, linear))
    return Fit.from_posterior(problem.model, solve(problem, settings))


def compare_siblings(
    model: Model,
    histories: Histories,
    *,
    process: str | None = None,
    linear: bool = False,
    method: str = "nuts",
    seed: int | None = None,
    draws: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    progress: bool = True,
    sampler: str = "auto",
) -> Comparison:
    """Fit a child process without effects, within mothers, and jointly with the model's other processes.

    Parameters
    ----------
    model : Model
        Its ``[survey]`` holds for the naive and multiprocess fits. The sibling fit has no design, and says so.
    histories : Histories
        A woman who is left out of the whole model, for lack of a covariate, is left out of all three.
    process, linear
        As for :func:`bayesfert.siblings.fit_siblings`.
    method, seed, draws, chains, cores, progress, sampler
        As for :meth:`Model.fit`. They apply to each fit.

    Returns
    -------
    Comparison
        It prints the three side by side, and holds them as ``naive``, ``sibling`` and ``multiprocess``.
        The last is None if the child process has no effect, since it would repeat the naive fit.

    Raises
    ------
    InputError
        If the sibling model is refused. That is known before the other two are started.
    """
    name, own = child_process(model, process)
    histories = complete_cases(model, histories)
    fitters: dict[str, Callable[..., Fit]] = {
        "sibling": partial(fit_siblings, model, process=name, linear=linear),
        "naive": naive_model(model, name).fit,
    }
    if own.loaded:
        fitters["multiprocess"] = model.fit
    made, missed = in_turn(fitters, histories, method, seed, draws, chains, cores, progress, sampler)
    fits = {heading: made[heading] for heading in _HEADINGS if heading in made}
    return Comparison(_table(model, name, fits), missed, **(dict.fromkeys(_HEADINGS) | fits))


def _table(model: Model, name: str, fits: dict[str, Fit]) -> Table:
    """The child process and the effects. ``bf.table(comparison.fits)`` shows the other processes too."""
    whole, sibling = table(fits), fits["sibling"]
    others = set(model.processes) - {name}
    # The likelihoods are of different data, so their values must not invite comparison.
    shown = [
        process in (name, "effects")
        or not (process in others or level in others or term.endswith("log-likelihood"))
        for process, term, level in whole.frame.index
    ]
    frame, absorbed = whole.frame[shown].copy(), set(sibling.run["absorbed"])
    absorbed |= {row.term for fit in fits.values() for row in rows(fit) if row.kind == "baseline"}
    frame.loc[[key[0] == name and key[1] in absorbed for key in frame.index], "sibling"] = "absorbed"
    frame.loc[(SAMPLE, "informative sibships", ""), :] = [
        f"{sibling.run['sibships']['informative']:,}" * (heading == "sibling") for heading in frame
    ]
    notes = (note for note in table(fits, processes=name).notes if note != OF_WHOLE_MODEL)
    return replace(whole, frame=frame, notes=(*notes, *_link_notes(model, name)))


def _link_notes(model: Model, name: str) -> list[str]:
    if not model.processes[name].loaded:
        return [f"There is no multiprocess column, because {name} names no effect."]
    if not model.processes[name].effect:
        return [
            f"multiprocess: {name} has only a group's effect, so this column does not correct for which of a "
            "group's mothers have more children, or have them sooner."
        ]
    of_births = {own.effect for own in model.of_type(Birth).values() if own.effect}
    if model.processes[name].effect in of_births or (of_births and model.effects.correlated):
        return []
    return [
        f"multiprocess: The effect of {name} is tied to no birth process, so this column does not "
        "correct for who has more children, or has them sooner."
    ]
