"""Describe what a program can depend on, and say what a later description has lost.

A description maps a name, such as ``bayesfert.Model.fit``, to what is promised of it: its ``arguments``, or the
``keys`` of a table or a record.
"""

import inspect
from enum import Enum
from functools import cache
from importlib import import_module
from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr
from manual_pages import COMMANDS
from pydantic import BaseModel
from release_files import HERE

import bayesfert as bf

#: New defaults that do all that the old ones did: the argument, the old default and the new.
#: Without ``draws``, a fit takes 1000 and then more if it needs them.
WIDENED = {("draws", "1000", "None"), ("--draws", "1000", "None")}

_EITHER = "POSITIONAL_OR_KEYWORD"


def imported(name):
    """What ``from MODULE import NAME`` gives, for ``MODULE.NAME``. None if there is nothing."""
    module, _, last = name.rpartition(".")
    try:
        owner = import_module(module)
        return getattr(owner, last) if hasattr(owner, last) else import_module(name)
    except ModuleNotFoundError:
        return None


def describe(names, results):
    """The commands, these importable names, and these results with their members."""
    found = {}
    for name in names:
        if (thing := imported(name)) is not None:
            found[name] = _promise(thing)
    for name, result in results.items():
        found[name] = _promise(result)
        if type(result).__module__.startswith("bayesfert"):
            for member in dir(result):
                if member == "model_copy" or not (member.startswith("_") or member in dir(BaseModel)):
                    found[f"{name}.{member}"] = _promise(getattr(result, member))
    for name, command in {"": COMMANDS, **COMMANDS.commands}.items():
        found[f"$ bayesfert {name}".strip()] = {"arguments": _flags(command)}
    return found


def losses(old, new):
    """Each way in which a program written against ``old`` could fail under ``new``."""
    found = []
    for name, promise in old.items():
        if name not in new:
            found.append(f"{name} is gone")
            continue
        kept = new[name].get("keys", [])
        found += [f"{name} has lost {key}" for key in promise.get("keys", []) if key not in kept]
        if "arguments" in promise:
            faults = _argument_losses(promise["arguments"], new[name].get("arguments"))
            found += [f"{name}: {fault}" for fault in faults]
    return found


def _argument_losses(old, new):
    if new is None:
        yield "it cannot be called"
        return
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        if now["kind"] != was["kind"] and (now["kind"] != _EITHER or was["kind"].startswith("VAR")):
            yield f"{name} was {was['kind']}, and is {now['kind']}"
        elif "place" in was and now["place"] != was["place"]:
            yield f"{name} has moved"
        default = now.get("default", "required")
        if was.get("default", default) != default and (name, was["default"], default) not in WIDENED:
            yield f"{name} was {was['default']} by default, and is {default}"
        if lost := [
            choice for choice in was.get("choices", []) if choice not in now.get("choices", [choice])
        ]:
            yield f"{name} cannot be {', '.join(lost)}"
    for name, now in new.items():
        if name not in old and "default" not in now and not now["kind"].startswith("VAR"):
            yield f"{name} is new and required"


def _promise(thing):
    if isinstance(thing, xr.Dataset):
        return {"keys": [*thing.variables, *thing.attrs]}
    if isinstance(thing, pd.DataFrame | dict):
        return {"keys": list(map(str, thing))}
    if inspect.isroutine(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        return {"arguments": _arguments(thing)}
    return {}


def _arguments(function):
    fields = function.model_fields if inspect.isclass(function) and issubclass(function, BaseModel) else {}
    found = {}
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        kind = parameter.kind.name
        own = found[{"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}.get(kind, name)] = {"kind": kind}
        if kind.startswith("POSITIONAL"):
            own["place"] = place
        if parameter.default is not parameter.empty:
            own["default"] = repr(parameter.default)
        if name in fields and (
            choices := [one for one in get_args(fields[name].annotation) if isinstance(one, str)]
        ):
            own["choices"] = choices
    return found


def _flags(command):
    found, place = {}, 0
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            names, own = [f"argument {place + 1}"], {"kind": "argument"}
            place += 1
        else:
            names = parameter.opts + parameter.secondary_opts
            own = {"kind": "flag" if parameter.is_flag else "repeated" if parameter.multiple else "option"}
        if not parameter.required:
            default = parameter.default
            own["default"] = repr(default.value if isinstance(default, Enum) else default)
        if isinstance(parameter.default, Enum):
            own["choices"] = [choice.value for choice in type(parameter.default)]
        found |= dict.fromkeys(names, own)
    return found


@cache
def results():
    """One of each kind of result that the manual describes. The first release's fit and data serve for all."""
    stored = HERE / "ec9e300" / "stored"
    histories, fit = bf.read_histories(stored / "data"), bf.Fit.load(stored / "run")
    model, quiet = fit.model, {"seed": 1, "progress": False}
    quick = {"draws": 40, "size": 100, **quiet}
    small = bf.Model(deaths=bf.ChildDeath(until=1, formula="sex", effect="frailty"))
    fitted = small.fit(histories, method="laplace", draws=100, **quiet)
    first = bf.Model(first=bf.Birth(order=1, formula="education")).fit(histories, method="mle", **quiet)
    more = bf.datasets.simulated(3000)
    other, rates = small.fit(more, method="laplace", draws=100, **quiet), bf.cohort.rates_from_histories(more)
    local = bf.Model(
        kilos=bf.ChildOutcome(outcome="kilos", family="gaussian", effect="local"),
        effects=bf.Effects(levels={"local": "cluster"}),
    ).fit(histories, method="mle", **quiet)
    many = batch(stored, None)
    return {
        "model": model,
        "birth": bf.Birth(),
        "child_death": bf.ChildDeath(),
        "child_outcome": bf.ChildOutcome(outcome="weight", family="gaussian"),
        "woman_outcome": bf.WomanOutcome(outcome="wanted", family="poisson"),
        "transition": bf.Transition(state="marital", leaves="single", enters="married"),
        "spell": bf.Spell(),
        "effects": bf.Effects(),
        "survey": bf.Survey(),
        "histories": histories,
        "fit": fitted,
        "fit.summary()": fitted.summary(),
        "fit.curve()": fitted.curve("deaths", "sex"),
        "fit.test()": fitted.test("deaths.sex"),
        "fit.to_arviz()": dict.fromkeys(fitted.to_arviz(histories, draws=2, seed=1)),
        "pool().run": bf.pool([first, first]).run,
        "model.episodes()": (episodes := model.episodes(histories)),
        **{f"model.episodes()[{name}]": table for name, table in episodes.items()},
        "table()": bf.table(fit),
        "predict()": bf.predict(fit, histories, **quick),
        "predict(by)": bf.predict(first, histories, by="education", **quick).summary,
        "predict_women()": bf.predict_women(fit, histories, [1], size=20, **quiet),
        "replacement()": bf.replacement(fit, histories, **quick),
        "group_effects()": bf.group_effects(local, histories, draws=10),
        "variance_shares()": bf.variance_shares(local),
        "counterfactual()": bf.counterfactual(first, histories, values={"education": "secondary"}, **quick),
        "check_parity()": bf.check_parity(first, histories, ages=[25], **quick),
        "check_stability()": bf.check_stability({"one": fitted, "other": other}),
        "check_posterior()": bf.check_posterior(fitted, histories, draws=40, seed=1),
        "check_prior()": bf.check_prior(small, histories, draws=40, size=100, seed=1),
        "prior_sensitivity()": bf.prior_sensitivity(fitted),
        "woman_effects()": bf.woman_effects(fitted, histories),
        "compare_loo()": bf.compare_loo({"one": fitted, "other": fitted}, histories, draws=100),
        "compare_effects()": bf.compare_effects(small, histories, method="mle", **quiet),
        "compare_siblings()": bf.compare_siblings(small, histories, method="mle", **quiet),
        "compare_mass_points()": bf.compare_mass_points(small, histories, points=[1, 2], progress=False),
        "replicate()": (replications := replicate(stored, None, 2)),
        "replicate().summary()": replications.summary(),
        "fit_many()": many,
        "fit_many().summary()": many.summary(),
        "fit_many().pooled()": many.pooled(),
        "cohort.project()": bf.cohort.project(
            rates, cohort=1988, ratios=[0.97] * rates.sizes["order"], seed=1
        ),
        "cohort.standardise()": bf.cohort.standardise(rates, cohort=1972),
    }


def replicate(stored, out, replications):
    """The experiment of the stored replication folder."""
    fit = bf.Fit.load(stored / "run")
    naive = bf.Model(infant_death=bf.ChildDeath(until=1, formula="sex"))
    return bf.replicate(
        fit.model,
        stored / "data" / "women.csv",
        stored / "run" / "summary.csv",
        fits={"naive": naive},
        siblings={"sibling": naive},
        replications=replications,
        seed=1,
        out=out,
        cores=1,
        progress=False,
    )


def batch(stored, out):
    """The fits of the stored batch's folder."""
    return bf.fit_many(
        {"plain": bf.Model(infant_death=bf.ChildDeath(until=1, formula="sex"))},
        {"lives": stored / "data"},
        by="education",
        out=out,
        method="mle",
        draws=50,
        chains=2,
        seed=1,
        cores=1,
        report=False,
        progress=False,
    )


def marriages(women):
    """Changes of ``marital``, into marriage and out by turns. Any ``wealth`` shortens the first marriage."""
    waits = np.random.default_rng(2).exponential([7, 12, 5, 12], (len(women), 4))
    waits[:, 1] *= np.exp(-0.8 * np.asarray(women.get("wealth", 0)))
    changes = pd.DataFrame(
        {
            "woman_id": women["woman_id"].to_numpy().repeat(4),
            "date": (women[["birth_date"]].to_numpy() + 15 + (waits + 0.1).cumsum(axis=1)).ravel(),
            "marital": ["married", "separated", "married", "widowed"] * len(women),
        }
    )
    return changes[changes["date"] < women["end_date"].to_numpy().repeat(4)]


@cache
def histories_for(name):
    """Simulated data that suit the built-in model of this name."""
    if name in ("andersson", "heckman_walker", "kravdal_2002", "kravdal_2019"):
        women = {"andersson": 50_000, "heckman_walker": 500}.get(name, 5000)
        return import_module(f"bayesfert.studies.{name}").population(women)
    histories = bf.datasets.simulated(1500)
    women, births, ids = histories.women, histories.births, histories.women["woman_id"]
    twins = births[::50].assign(sex=lambda own: own["sex"].map({"male": "female", "female": "male"}))
    women = women.assign(residence=np.where(ids % 3, "rural", "urban"), cluster=ids % 30)
    births, changes = pd.concat([births, twins], ignore_index=True), None
    if name == "dhs_spacing":
        women["education"] = women["education"].astype(str).replace("primary", "no education")
        later = births["birth_date"] + 1.1 + births.index % 7 / 2
        births = births.fillna({"death_date": later[(births.index % 20 == 0) & (later < 2020)]})
    if name == "unions_and_births":
        women = women.assign(
            marital="single", origin=np.where(ids % 5, "one", "other"), intact_family=ids % 2
        )
        changes = marriages(women)
    return bf.read_histories(women=women, births=births, changes=changes)


@cache
def summary_rows(name, model):
    summary = model.fit(histories_for(name), method="mle", seed=1, progress=False).summary()
    return [" | ".join(row) for row in summary[["process", "term", "level"]].to_numpy()]
