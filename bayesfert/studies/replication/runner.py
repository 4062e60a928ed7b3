"""Run the replications that a folder still lacks, and save each there as soon as it is finished."""

from __future__ import annotations

import json
import secrets
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayesfert.errors import BayesfertWarning, InputError, counted, some, suggest
from bayesfert.histories import Histories
from bayesfert.histories.readers.reading import read_women
from bayesfert.inference.methods import METHODS
from bayesfert.limits import check_lives, check_replications, check_whole
from bayesfert.model import Model
from bayesfert.progress import Progress
from bayesfert.results.saving import written_whole
from bayesfert.simulation.effects import Correlated
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.population import Women
from bayesfert.studies.replication.experiment import Estimator, Experiment, Outcome, tables_of
from bayesfert.studies.replication.results import Replications, read_parameters
from bayesfert.studies.replication.workers import check_workers, run_jobs
from bayesfert.version import LIKELIHOOD_REVISION

_DESCRIPTION = "experiment.json"

Job = tuple[Experiment, int]


class Plan(NamedTuple):
    experiment: Experiment
    replications: int
    folder: Path | None


def replicate(
    model: Model,
    women: Women,
    parameters: pd.DataFrame | str | PathLike[str],
    *,
    fits: Mapping[str, Model] | None = None,
    siblings: Mapping[str, Model] | None = None,
    replications: int = 100,
    method: str = "mle",
    seed: int | None = None,
    correlated: Correlated | None = None,
    out: str | PathLike[str] | None = None,
    cores: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Replications:
    """Simulate many populations from a model, fit models to each, and compare the estimates with the truth.

    Parameters
    ----------
    model, women, parameters, correlated
        What to simulate, as for :meth:`Model.simulate`.
    fits, siblings : dict, optional
        The models to fit to every population, by names of your choice. Of those in ``siblings``, the child
        process is fitted within mothers. With neither, ``model`` itself is fitted.
    replications : int
        The number of populations.
    method : {"mle", "laplace", "nuts"}
    seed : int, optional
        With its number, this decides a replication, wherever and whenever it runs. By default the seed
        recorded in ``out``, or else a new one.
    out : path, optional
        A folder in which each replication is saved as it ends. The same call later resumes from it.
    cores : int, optional
        The number of processes on this machine, each with one thread. By default, one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used instead.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    Replications
        Print it, or use its ``summary()``, ``estimates`` and ``failures``.
    """
    if not isinstance(model, Model):
        raise InputError("Give the model to simulate as a bf.Model, such as bf.Model.load('demo').")
    folder = None if out is None else Path(out).expanduser()
    if seed is None:
        seed = recorded_seed(folder) if folder else None
        seed = secrets.randbits(31) if seed is None else seed
    check_whole("replications", replications, 1)
    check_whole("seed", seed, 0)
    check_replications(replications)
    if isinstance(women, Integral):
        check_lives(int(women))
    if method not in METHODS:
        raise InputError(f"There is no method '{method}'. {suggest(str(method), METHODS)}")
    Parameters.read(model, parameters)
    # Files are read here, once: workers on a cluster may not see them.
    start = int(women) if isinstance(women, Integral) else women
    start = start if isinstance(start, int | Histories) else read_women(start)
    estimators = _estimators(model, fits, siblings)
    experiment = Experiment(
        model, start, read_parameters(parameters), estimators, int(seed), correlated or {}, method
    )
    _check_covariates(experiment)
    (result,) = run_plans([Plan(experiment, int(replications), folder)], cores, scheduler, progress)
    for line in result.failure_lines():
        warnings.warn(line, BayesfertWarning, stacklevel=2)
    return result


def run_plans(
    plans: Sequence[Plan], cores: int | None, scheduler: str | None, progress: bool
) -> list[Replications]:
    """Run several experiments on one set of workers, and summarise each."""
    done, stores = collect(plans, cores, scheduler, progress)
    results = {experiment: Replications(experiment, outcomes) for experiment, outcomes in done.items()}
    for experiment, store in stores.items():
        store.write("summary.csv", results[experiment].summary().to_csv(index=False))
        store.write("failures.csv", results[experiment].failures.to_csv(index=False))
    return list(results.values())


def collect(
    plans: Sequence[Plan], cores: int | None, scheduler: str | None, progress: bool
) -> tuple[dict[Experiment, dict[int, Outcome]], dict[Experiment, Store]]:
    """The outcome of every replication by its number, saved or new, and the folders that hold them."""
    check_workers(cores, scheduler)
    stores = {plan.experiment: Store(plan.folder, plan.experiment) for plan in plans if plan.folder}
    done: dict[Experiment, dict[int, Outcome]] = {plan.experiment: {} for plan in plans}
    jobs: list[Job] = []
    for experiment, count, _ in plans:
        for number in range(1, count + 1):
            if experiment in stores and (saved := stores[experiment].load(number)):
                done[experiment][number] = saved
            else:
                jobs.append((experiment, number))
    for experiment in stores.keys() & {job[0] for job in jobs}:
        stores[experiment].forget_summary()
    # So that every experiment has something to show if the run is cut short.
    jobs.sort(key=lambda job: job[1])

    text = f"Running {counted(len(jobs), 'replication')}"
    if found := sum(map(len, done.values())):
        text += f", beside {found:,} already saved"
    with Progress(progress).stage("replications", text, len(jobs)) as advance:

        def keep(job: Job, outcome: Outcome) -> None:
            experiment, number = job
            done[experiment][number] = outcome
            if experiment in stores:
                stores[experiment].save(number, outcome)
            advance()

        run_jobs(jobs, cores, scheduler, keep)
    return done, stores


def _estimators(
    model: Model, fits: Mapping[str, Model] | None, siblings: Mapping[str, Model] | None
) -> dict[str, Estimator]:
    estimators: dict[str, Estimator] = {}
    for key, models in (("fits", fits), ("siblings", siblings)):
        if models is not None and not (
            isinstance(models, Mapping)
            and all(isinstance(name, str) and isinstance(own, Model) for name, own in models.items())
        ):
            raise InputError(f"Give {key} as models by name, as in {key}={{'mine': model}}.")
        for name, own in (models or {}).items():
            if name in estimators:
                raise InputError(f"'{name}' names a model in both fits and siblings. Rename one.")
            estimators[name] = Estimator(own, siblings=key == "siblings")
    return estimators or {"model": Estimator(model)}


def _check_covariates(experiment: Experiment) -> None:
    """A misspelt name would otherwise fail in every replication, perhaps hours from now."""
    known = ["sex", *experiment.model.covariates, *experiment.correlated]
    if isinstance(experiment.women, Histories):
        known += [column for table in tables_of(experiment.women) for column in table.columns]
    for name, estimator in experiment.estimators.items():
        if unknown := [column for column in estimator.model.covariates if column not in known]:
            raise InputError(
                f"The model '{name}' uses {some(unknown)}, which the simulated populations lack. "
                + suggest(unknown[0], known)
            )


class Store:
    """A folder that belongs to one experiment. Making a Store claims it, or refuses it."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder, self._estimators = folder, set(experiment.estimators)
        description = json.loads(json.dumps(experiment.description(), default=float))
        with self._explained():
            folder.mkdir(parents=True, exist_ok=True)
            earlier = _read(folder / _DESCRIPTION)
            # A new version is no new experiment. The likelihood's revision tells whether its estimates differ.
            changed = [
                key for key, own in description.items() if earlier.get(key) != own and key != "version"
            ]
            begun = any(folder.glob("replication-*.json"))
            if not earlier:
                if found := sorted(path.name for path in folder.iterdir() if not path.name.startswith(".")):
                    raise InputError(
                        f"{folder} holds other files ({some(found, 3)}) and no readable {_DESCRIPTION}. "
                        "Choose an empty folder."
                    )
            # An experiment that never finished a replication, perhaps for a slip, has nothing to protect.
            elif changed and begun:
                raise InputError(
                    f"{folder} holds the replications of another experiment, which differs in: "
                    f"{', '.join(changed)}. Choose another folder, or delete this one."
                )
        revision = earlier.get("likelihood", 1) if begun else LIKELIHOOD_REVISION
        if revision != LIKELIHOOD_REVISION:
            warnings.warn(
                f"{folder} holds replications from another release, whose estimates differ where dates are known "
                "only by month or year. They are used as they are. To run all again, choose another folder.",
                BayesfertWarning,
                2,
            )
        self.write(_DESCRIPTION, json.dumps(description | {"likelihood": revision}, indent=1))

    def load(self, number: int) -> Outcome | None:
        path = self.folder / _name(number)
        with self._explained():
            outcome = _read(path)
        if set(outcome) == self._estimators:
            return outcome
        if path.exists():
            warnings.warn(f"{path} is damaged, so that replication is run again.", BayesfertWarning, 2)
        return None

    def save(self, number: int, outcome: Outcome) -> None:
        self.write(_name(number), json.dumps(outcome))

    def forget_summary(self) -> None:
        """If this run is cut short, the summary of an earlier and smaller one must not pass for its own."""
        with self._explained():
            for name in ("summary.csv", "failures.csv"):
                (self.folder / name).unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        """Write a file so that a kill or a power cut leaves all of it or none."""
        with written_whole(self.folder / name, "file of replications") as partial:
            partial.write_text(text, encoding="utf-8", newline="")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Replications cannot be kept in {self.folder} ({cause}).") from None


def recorded_seed(folder: Path) -> int | None:
    """The seed of the experiment in this folder, if it holds one."""
    try:
        return _read(folder / _DESCRIPTION).get("seed")
    except OSError:
        return None


def _name(number: int) -> str:
    return f"replication-{number:04}.json"


def _read(path: Path) -> dict[str, Any]:
    """The file's content, or nothing if it is absent or damaged."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
