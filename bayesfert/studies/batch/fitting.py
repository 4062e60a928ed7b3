"""``fit_many``: list the fits of a batch, and give those that its folder lacks to the replications' workers."""

from __future__ import annotations

import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayesfert.episodes import complete_cases
from bayesfert.errors import BayesfertWarning, InputError, counted
from bayesfert.histories import Histories
from bayesfert.inference.methods import check_settings
from bayesfert.interrupts import stoppable
from bayesfert.model import Fit, Model
from bayesfert.results.record import FitWarning
from bayesfert.specification.specification import variables_to_read
from bayesfert.studies.batch.folder import BatchFolder
from bayesfert.studies.batch.inputs import groups_of, named_data, named_models, read
from bayesfert.studies.batch.results import Batch, Key
from bayesfert.studies.replication.experiment import digest_of
from bayesfert.studies.replication.workers import check_workers, run_jobs
from bayesfert.version import LIKELIHOOD_REVISION, __version__

_INTERRUPTED = "interrupted"


class Fitted(NamedTuple):
    """What a worker sends back. It writes nothing itself, so that no disk need be shared."""

    fit: Fit
    dropped: pd.DataFrame
    report: bytes | None
    #: Why the report that was asked for is lacking.
    unreported: str = ""


@dataclass(frozen=True, eq=False)
class Task:
    """One model on one set of women."""

    model: Model
    histories: Histories
    settings: Mapping[str, Any]
    report: bool
    version: str = __version__

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """All that decides the fit, as its ``run.json`` keeps it. Of the data, only a digest."""
        own = self.histories
        # Only what is set, so that a field which a later release adds changes nothing for other data.
        coarse = asdict(own.precision) if own.precision else {}
        dates = {name: value for name, value in coarse.items() if value is not None and value is not False}
        data = {"women": digest_of(own), "lacking": sorted(own.lacking), "dates": dates}
        return {
            "model": self.model.to_toml(),
            "data": data,
            **self.settings,
            "likelihood": LIKELIHOOD_REVISION,
        }

    def outcome(self, _: Key, /) -> Fitted | str:
        """The fit, or the cause of its failure."""
        try:
            histories = complete_cases(self.model, self.histories)
            fit = self.model.fit(histories, **self.settings, cores=1, progress=False)
        except Exception as error:  # Whatever befalls one fit must not cost the others.
            return _cause(error)
        if not fit.complete:
            raise KeyboardInterrupt
        if not self.report:
            return Fitted(fit, histories.dropped, None)
        try:
            with tempfile.TemporaryDirectory() as folder:
                fit.report(path := Path(folder, "report.html"), histories)
                return Fitted(fit, histories.dropped, path.read_bytes())
        except (Exception, KeyboardInterrupt) as error:
            return Fitted(fit, histories.dropped, None, _cause(error))


def fit_many(
    models: Model | str | PathLike[str] | Sequence[Any] | Mapping[str, Any],
    data: Histories | str | PathLike[str] | Sequence[Any] | Mapping[str, Any],
    *,
    by: str | None = None,
    out: str | PathLike[str] | None = None,
    method: str = "nuts",
    seed: int | None = None,
    draws: int | None = None,
    chains: int = 4,
    sampler: str = "auto",
    cores: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    overwrite: bool = False,
    progress: bool = True,
    **reading: Any,
) -> Batch:
    """Fit each of several models to each data set, or to each group of its women.

    Parameters
    ----------
    models : Model, name or path; or a list or dict of these
        A dict gives the names that the results will carry. Otherwise they are those of the files.
    data : Histories or path; or a list or dict of these
        Likewise. A data set that cannot be read or fitted fails alone, and is listed in ``failures``.
    by : str, optional
        A column of ``women``. Each of its groups is then fitted apart.
    out : path, optional
        A folder in which each fit is saved as it ends. The same call later resumes from it.
    method, draws, chains, sampler
        As for :meth:`Model.fit`.
    seed : int, optional
        The seed of every fit. By default the one recorded in ``out``, or else a new one.
    cores : int, optional
        The number of fits that run at once on this machine, each on one thread. By default, one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used instead.
    report : bool
        Whether each fit that is saved in ``out`` gets its ``report.html``.
    overwrite : bool
        Whether to run again the saved fits whose model, data or options have changed. Otherwise they are an error.
    progress : bool
        Whether to write a line to standard error as each fit ends.
    **reading
        Keywords of :func:`read_histories`, such as ``columns`` or ``drop_invalid``, for data given by path.

    Returns
    -------
    Batch
        Print it, or use its ``summary()``, ``table()``, ``pooled()``, ``forest(term)``, ``fits`` and ``failures``.
    """
    check_workers(cores, scheduler)
    checked = check_settings(method, seed, draws, chains, 1, False, sampler)
    models, data = named_models(models), named_data(data, reading)

    def say(text: str) -> None:
        if progress:
            print(text, file=sys.stderr, flush=True)

    with stoppable(), ExitStack() as stack:
        folder = None if out is None else stack.enter_context(BatchFolder(Path(out), overwrite))
        if seed is None:
            seed = checked.seed if folder is None or folder.seed is None else folder.seed
        seed, draws = int(seed), draws and checked.draws
        settings = {
            "method": method,
            "sampler": sampler,
            "chains": checked.chains,
            "draws": draws,
            "seed": seed,
        }
        say(f"Reading {counted(len(data), 'data set')} ...")
        planned = {
            key: own
            if isinstance(own, str)
            else Task(models[key.model], own, settings, report and bool(folder))
            for key, own in _samples(models, data, by, reading)
        }
        tasks = {key: own for key, own in planned.items() if isinstance(own, Task)}
        ended: dict[Key, Fit | str] = {key: own for key, own in planned.items() if isinstance(own, str)}
        for key, cause in ended.items():
            say(f"{key}: FAILED. {cause}")
        if folder:
            ended |= folder.resume({key: task.inputs for key, task in tasks.items()}, seed)
        # The largest first, so that none of them is left to run alone at the end.
        jobs = sorted(
            ((task, key) for key, task in tasks.items() if key not in ended),
            key=lambda job: -len(job[0].histories.women),
        )
        saved = len(tasks) - len(jobs)
        say(f"Running {counted(len(jobs), 'fit')}{f', beside {saved:,} already saved' * bool(saved)} ...")

        def keep(job: tuple[Task, Key], outcome: Fitted | str) -> None:
            task, key = job
            if isinstance(outcome, str):
                ended[key], word = outcome, f"FAILED. {outcome}"
                if folder:
                    folder.discard(key)
            else:
                ended[key], word = outcome.fit, "converged" if outcome.fit.converged else "NOT CONVERGED"
                if folder:
                    folder.save(key, task.inputs, outcome.fit, outcome.dropped, outcome.report)
                if outcome.unreported:
                    warnings.warn(
                        f"{key}: The fit has no report ({outcome.unreported}).", BayesfertWarning, 2
                    )
            say(f"{len(ended)} of {len(planned)}. {key}: {word}")
            if not isinstance(outcome, str) and outcome.unreported == _INTERRUPTED:
                raise KeyboardInterrupt

        run_jobs(jobs, cores, scheduler, keep, give_up=keep)
        order = sorted(planned, key=lambda key: list(models).index(key.model))
        batch = Batch({key: ended[key] for key in order}, seed)
        if folder:
            folder.finish(batch)
    for line in batch.fault_lines():
        warnings.warn(line, FitWarning, stacklevel=2)
    return batch


def _samples(
    models: Mapping[str, Model], data: Mapping[str, Any], by: str | None, reading: Mapping[str, Any]
) -> Iterator[tuple[Key, Histories | str]]:
    """The women of each fit, or why they cannot be had. Files are read here: a cluster may not see them."""
    for name, source in data.items():
        # A recode is read with a model's own variables, so that a further model changes nothing for the others.
        found: dict[frozenset[str], Mapping[str, Histories | str]] = {}
        for label, model in models.items():
            if (wanted := frozenset(variables_to_read(model))) not in found:
                try:
                    histories = read(
                        name, source, [*variables_to_read(model), *([by] if by else [])], reading
                    )
                    found[wanted] = groups_of(name, histories, by) if by else {"": histories}
                except Exception as error:  # Whatever is wrong with one data set must not cost the others.
                    found[wanted] = {"": _cause(error)}
            yield from ((Key(label, name, group), own) for group, own in found[wanted].items())


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return _INTERRUPTED
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
