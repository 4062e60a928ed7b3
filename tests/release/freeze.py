"""Freeze a release: its interface, its manual's code, its model files, and files that it stores.

    PYTHONPATH=CHECKOUT:tests python tests/release/freeze.py NAME

CHECKOUT holds the release. The tests of this folder then hold every later version to tests/release/NAME.
"""

import json
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from manual_pages import blocks, command_lines, examples, inline, pages_of
from pydantic import BaseModel
from release_files import HERE, fingerprint, predictions
from release_interface import batch, describe, marriages, replicate, results, summary_rows

import bayesfert as bf
from bayesfert import demo
from bayesfert.histories import write_histories
from bayesfert.siblings import fit_siblings

CHECKOUT = Path(bf.__file__).parent.parent
PAGES = pages_of(CHECKOUT)
#: The lives for each draw of a prediction.
SIZE = 1000
BIRTH_SIZES = ["small", "average", "large"]
QUIET = {"seed": 1, "progress": False}


def write_json(path, content):
    """One line for each key, so that a search shows the whole entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def freeze_manual(folder):
    shutil.copytree(CHECKOUT / "models", folder / "models")
    for page in PAGES:
        kept = {block.map[0]: block for block in examples(page) + blocks(page, "toml")}
        code = [
            f"{'<!-- run -->' * (block.info == 'sh')}\n```{block.info}\n{block.content}```\n"
            for _, block in sorted(kept.items())
        ]
        if typed := [line for line, whole in command_lines(page) if whole]:
            code.append("\n".join(["", "```sh", *typed, "```", ""]))
        if code and page.suffix == ".md":
            copy = folder / "manual" / page.relative_to(CHECKOUT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text("".join(code), encoding="utf-8")


def manual_code():
    """What the users' pages show. The contributors' page also names what may change."""
    for page in (page for page in PAGES if page.name != "architecture.md"):
        yield from (token.content for token in blocks(page, "python", "sh", "") + inline(page, "code_inline"))
        if page.suffix == ".ipynb":
            cells = json.loads(page.read_text(encoding="utf-8"))["cells"]
            yield from ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def freeze_interface(folder):
    code = "\n".join(manual_code())
    names = {
        f"{module.__name__}.{name}" for module in (bf, bf.cohort, bf.datasets) for name in module.__all__
    }
    for module, listed in re.findall(r"from (bayesfert[\w.]*) import ([\w, ]+)", code):
        names |= {f"{module}.{name.strip()}" for name in listed.split(",")}
    names |= set(re.findall(r"\bbayesfert(?:\.\w+)+", code))
    made = results()
    mentioned = {*re.findall(r"\.(\w+)", code), *re.findall(r"^(\w+)\(.*\)$", code, re.MULTILINE)}

    def public(name):
        """A result's member is public if the manual names it, or the result's docstring lists it."""
        owner, _, member = name.rpartition(".")
        if name in made or owner not in made:
            return True
        if isinstance(made[owner], BaseModel):
            return member in type(made[owner]).model_fields and member in made[owner].__doc__
        listed = re.findall(r"^ *(\w+(?:, \w+)*)(?: : .*)?$", made[owner].__doc__ or "", re.MULTILINE)
        return member in mentioned or member in ", ".join(listed).split(", ")

    promises = {name: promise for name, promise in describe(sorted(names), made).items() if public(name)}
    write_json(folder / "interface.json", {"imports": sorted(names), **promises})
    models = sorted(path.stem for path in (CHECKOUT / "models").glob("*.toml"))
    write_json(folder / "rows.json", {name: summary_rows(name, bf.Model.load(name)) for name in models})


def store_data():
    """Simulated lives with a survey's design, outcomes, marriages and spells, and others in whole years."""
    lives, random = demo.population(400), np.random.default_rng(1)
    women, births = lives.women, lives.births.dropna(axis="columns", how="all")
    ids, count = women["woman_id"], len(births)
    women = women.assign(weight=1.0 + ids % 3, cluster=ids % 40, stratum=ids % 2, region=ids % 8)
    women = women.assign(wealth=random.normal(size=len(ids)), content=random.integers(1, 4, len(ids)))
    own, local = random.normal(size=(2, len(ids)))
    own = (own + 0.8 * local[ids % 40])[lives.mother]
    births = births.assign(
        kilos=3.3 + 0.3 * own + random.normal(0, 0.4, count),
        hospital=(random.normal(size=count) < 0.6 * own).astype(int),
        size=np.array(BIRTH_SIZES)[np.searchsorted([-1, 1], own + random.logistic(size=count))],
        place=random.choice(["home", "private", "public"], count),
        visits=random.poisson(np.exp(1 + 0.3 * own)),
        days=random.negative_binomial(2, 0.4, count),
        breastfed=np.where(np.arange(count) % 5, random.choice(["no", "yes"], count), None),
    )
    waits = random.exponential(5 / random.gamma(2, 0.5, (len(ids), 1)), (len(ids), 2)).ravel() + 0.01
    spells = pd.DataFrame({"woman_id": ids.repeat(2).to_numpy(), "spell_id": np.tile([1, 2], len(ids))})
    spells = spells.assign(stop=waits.clip(max=10), event=(waits < 10).astype(int))
    tables = {"women": women.assign(marital="single"), "births": births, "spells": spells}
    tables["changes"] = marriages(women)
    write_histories(bf.read_histories(**{name: table.round(4) for name, table in tables.items()}), "data")

    def years(table):
        dates = table.filter(like="_date")
        return table[["woman_id"]].join(np.floor(dates).astype("Int64"))

    write_histories(bf.read_histories(women=years(women), births=years(births)), "years")


def command(line):
    status = subprocess.run([sys.executable, "-m", "bayesfert", *line.split()], check=False).returncode
    if status not in (0, 3):
        sys.exit(f"bayesfert {line} failed.")


def models():
    """By the name of its file: a model, the method, and the folder of its data."""
    births = bf.Birth(age=(15, 45), formula="steps(age, [20, 30]) + education", effect="fertility")
    deaths = bf.ChildDeath(until=1, formula="steps(child_age, [1/12]) + sex", effect="frailty")
    level = bf.Model(
        births=bf.Birth(
            order="2+",
            formula="spline(age, [20, 30, 40]) + last_child_dead + mean(wealth, by=cluster)",
            effect=["fertility", "local_fertility"],
        ),
        deaths=bf.ChildDeath(age=(0, 1), formula="sex + pooled(region)", effect="local_frailty"),
        effects=bf.Effects(levels={"local_fertility": "cluster", "local_frailty": "cluster"}),
    )
    flexible = bf.Model(
        first=bf.Birth(order=1, formula="box_cox(duration, [0])", stayers="1", gestation=0.75, age=(13, 45)),
        later=bf.Birth(
            order="2+",
            formula="smooth(duration, [1, 2, 3, 5]) + slopes(age, [30], ref=30) + last_child_dead",
            effect="fertility",
            loading="education",
        ),
        priors={"later.last_child_dead": "normal(0.5, 1)"},
    )
    outcomes = bf.Model(
        kilos=bf.ChildOutcome(outcome="kilos", family="gaussian", formula="sex", effect="growth"),
        hospital=bf.ChildOutcome(outcome="hospital", family="probit", formula="education"),
        size=bf.ChildOutcome(outcome="size", family="ordered_logit", categories=BIRTH_SIZES, formula="sex"),
        place=bf.ChildOutcome(outcome="place", family="multinomial", formula="education"),
        visits=bf.ChildOutcome(outcome="visits", family="poisson", formula="offset(wealth / 10)"),
        days=bf.ChildOutcome(outcome="days", family="negative_binomial"),
        content=bf.WomanOutcome(outcome="content", family="ordered_probit", formula="education"),
        deaths=bf.ChildDeath(until=1, formula="sex + breastfed", missing="group"),
        survey=bf.Survey(weights=True, clusters=True),
    )
    gamma = bf.Model(
        births=births,
        jobs=bf.Spell(formula="steps(duration, [2]) + education", effect="mobility"),
        effects=bf.Effects(distribution="gamma"),
    )
    points = bf.Model(births=births, deaths=deaths, effects=bf.Effects(distribution="mass_points"))
    yearly = bf.Model(
        births=bf.Birth(family="logit", age=(15, 45), formula="steps(age, [20, 30])", effect="fertility"),
        deaths=bf.ChildDeath(family="cloglog", until=1, formula="order"),
    )
    marital = {"state": "marital", "age": (15, 45)}
    unions = bf.Model(
        marriage=bf.Transition(leaves="single", enters="married", title="First marriage", **marital),
        parting=bf.Transition(
            leaves="married", enters="separated", formula="wealth + children(age=[0, 6])", **marital
        ),
        within=bf.Birth(
            age=(15, 45),
            where="marital == 'married'",
            formula="steps(since(marital), [3]) + education + log_hazard(parting)",
            effect="fertility",
        ),
        outside=bf.Birth(age=(15, 45), where="marital != 'married'", formula="happened(marital)"),
    )
    many = bf.Model(
        intervals=bf.Birth(
            order="2+",
            family="lognormal",
            formula="education",
            effect="pace",
            stayers="1",
            stayers_effect="stop",
        ),
        neonatal=bf.ChildDeath(until=1 / 12, step=1 / 12, family="probit", formula="sex", effect="frailty"),
        kilos=bf.ChildOutcome(outcome="kilos", family="gaussian", effect="growth"),
    )
    return {
        "laplace": (level, "laplace", "data"),
        "nuts_stayers_loading_smooth": (flexible, "nuts", "data"),
        "mle_outcomes_survey": (outcomes, "mle", "data"),
        "gamma_spells": (gamma, "laplace", "data"),
        "mass_points": (points, "mle", "data"),
        "whole_years": (yearly, "mle", "years"),
        "transitions_simultaneous": (unions, "mle", "data"),
        "lognormal_four_effects": (many, "laplace", "data"),
    }


def store_fits():
    """Every method, distribution, family, term and kind of process, in few files. Gives each with its data."""
    few, data = {"draws": 50, "chains": 2, **QUIET}, bf.read_histories("data")
    fits = {
        name: (model.fit(bf.read_histories(folder), method=method, **few), folder)
        for name, (model, method, folder) in models().items()
    }
    plain = bf.Model(deaths=bf.ChildDeath(until=1, formula="steps(child_age, [1/12]) + sex + wealth"))
    fits["sibling"] = fit_siblings(plain.update("deaths", formula="sex"), data, method="mle", **few), "data"

    with pm.Model(coords={"part": ["nature", "care"]}) as mine:
        plain.to_pymc(data, parameters={"deaths.sex.male": pm.Normal("boys", 0.1, 0.2, dims="part").sum()})
    fits["extended"] = plain.fit(data, pymc_model=mine, **few), "data"

    imputed = (
        bf.read_histories(women=data.women.assign(wealth=data.women["wealth"] + noise), births=data.births)
        for noise in np.random.default_rng(1).normal(0, 0.5, (2, len(data.women)))
    )
    fits["imputations"] = bf.pool([plain.fit(own, method="mle", **few) for own in imputed]), "data"

    for name, (fit, _) in fits.items():
        fit.save(f"{name}.nc")
    command("fit demo data --out run --method mle --seed 1 --draws 50 --chains 2 --no-report")
    return {f"{name}.nc": own for name, own in fits.items()} | {"run": (bf.Fit.load("run"), "data")}


def record(fit, data):
    """What the fit holds, and what the release made of it."""
    curves = {}
    # A multinomial outcome has a curve for each category.
    for name in (*fit.model.processes, "place.private"):
        for variable in ("age", "duration", "child_age", "since(marital)", "order", "sex", "education"):
            with suppress(bf.InputError):
                curves[f"{name} {variable}"] = fit.curve(name, variable).to_dict("list")
    try:
        predicted = predictions(fit, Path(data), SIZE)
    except bf.InputError as error:
        print(f"No predictions: {error}")
        predicted = None
    return fingerprint(fit) | {
        "data": data,
        "size": SIZE,
        "curves": curves,
        "table": bf.table(fit).frame.to_csv(lineterminator="\n").splitlines(),
        "predicted": None if predicted is None else predicted.to_dict("list"),
    }


def freeze_files(folder):
    folder.mkdir()
    # Under relative names, so that no file holds a path of this machine.
    with chdir(folder):
        store_data()
        records = {name: record(*own) for name, own in store_fits().items()}
        batch(Path(), "batch")
        Path("batch/.lock").unlink(missing_ok=True)
        replicate(Path(), "replications", 2)
        rates = bf.cohort.rates_from_histories(demo.population(10_000))
        bf.cohort.project(rates, cohort=1988, seed=1, draws=200).to_netcdf("projection.nc", engine="h5netcdf")
    write_json(folder.parent / "fits.json", records)


if __name__ == "__main__":
    (name,) = sys.argv[1:]
    folder = HERE / name
    # A frozen release is never made again.
    folder.mkdir()
    warnings.simplefilter("ignore", bf.BayesfertWarning)
    freeze_manual(folder)
    freeze_files(folder / "stored")
    freeze_interface(folder)
