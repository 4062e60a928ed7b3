"""The folder of a batch: ``batch.json``, a folder for each fit, and the tables that join the fits.

Each fit records its own inputs, under ``batch`` in its ``run.json``. So nothing else need be written as it ends.
"""

from __future__ import annotations

import json
import re
import shutil
import warnings
import zlib
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import pandas as pd
from filelock import FileLock, Timeout

from bayesfert.errors import BayesfertWarning, InputError, counted, some
from bayesfert.model import Fit, Model
from bayesfert.results.saving import FIT_FILES, OutputFolder, rescuing, write_csv, write_json, write_results
from bayesfert.studies.batch.results import Batch, Key

#: Raise this when an older bayesfert would misread the folder.
FORMAT_VERSION = 1

_RECORD = "batch.json"
_TABLES = ("summary.csv", "pooled.csv", "failures.csv", "table.csv", "table.html")


def file_name(text: str) -> str:
    """The text as a name that any system takes, and that leads nowhere else."""
    plain = re.sub(r"[^\w+-]+", "_", text)[:60]
    return f"_{plain}" if re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d|partial-.*|", plain) else plain


class BatchFolder:
    """Within ``with``, it belongs to this run alone."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._overwrite = path.expanduser(), overwrite
        self._record = self._read_record()
        # Files of these names that no batch wrote are the user's.
        self._tables = OutputFolder(self.path, _TABLES, overwrite or bool(self._record))
        self._lock = FileLock(self.path / ".lock", timeout=0)
        self._places: dict[Key, Path] = {}

    def __enter__(self) -> Self:
        # Some shared drives have no locks.
        with suppress(OSError, NotImplementedError):
            try:
                self._lock.acquire()
            except Timeout:
                raise InputError(
                    f"--out {self.path}: Another batch is running in it. Wait for its end."
                ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    @property
    def seed(self) -> int | None:
        return self._record.get("seed")

    def resume(self, inputs: Mapping[Key, dict[str, Any]], seed: int) -> dict[Key, Fit]:
        """The saved fits that these inputs would give. If any are lacking, the tables go until :meth:`finish`."""
        self._place(inputs)
        saved = {key: fit for key in inputs if (fit := self._load(key))}
        changes = {key: found for key, fit in saved.items() if (found := _changes(fit, inputs[key]))}
        if changes and not self._overwrite:
            listed = some(f"{key} (in {' and '.join(found)})" for key, found in changes.items())
            raise InputError(
                f"--out {self.path}: The inputs of {counted(len(changes), 'saved fit')} have changed: {listed}. "
                "Choose another folder, or pass --overwrite to run those again and keep the others."
            )
        saved = {key: fit for key, fit in saved.items() if key not in changes}
        if any(fit.run["batch"]["likelihood"] != inputs[key]["likelihood"] for key, fit in saved.items()):
            warnings.warn(
                f"{self.path} holds fits from a release whose likelihood has since been corrected. They are used "
                "as they are. To run all again, choose another folder.",
                BayesfertWarning,
                stacklevel=3,
            )
        fits = [
            {**key._asdict(), "folder": own.relative_to(self.path).as_posix()}
            for key, own in self._places.items()
        ]
        record = {"bayesfert_batch": FORMAT_VERSION, "seed": seed, "fits": fits}
        if len(saved) < len(inputs) or record != self._record:
            forests = [path.name for path in self.path.glob("forest-*.png") if self._record]
            with OutputFolder(self.path, (*_TABLES, *forests), overwrite=True).staged() as folder:
                write_json(record, folder / _RECORD)
        return saved

    def save(
        self, key: Key, inputs: dict[str, Any], fit: Fit, dropped: pd.DataFrame, report: bytes | None
    ) -> None:
        fit.run["batch"] = inputs

        def write(folder: Path) -> None:
            write_results(fit, folder, dropped)
            if report is not None:
                (folder / "report.html").write_bytes(report)

        with rescuing(write):
            OutputFolder(self._places[key], FIT_FILES, overwrite=True).fill(write)

    def discard(self, key: Key) -> None:
        """Remove a fit that was to be replaced by one that failed. It would pass for that of the new inputs."""
        if (self._places[key] / "fit.nc").exists():
            with OutputFolder(self._places[key], FIT_FILES, overwrite=True).staged():
                pass

    def finish(self, batch: Batch) -> None:
        with self._tables.staged() as folder:
            if len(batch.failures):
                write_csv(batch.failures, folder / "failures.csv")
            if batch.fits:
                write_csv(batch.summary(), folder / "summary.csv")
                write_csv(batch.pooled(), folder / "pooled.csv")
                table = batch.table()
                for name in ("table.csv", "table.html"):
                    table.save(folder / name)

    def _read_record(self) -> dict[str, Any]:
        file = self.path / _RECORD
        try:
            record = json.loads(file.read_text(encoding="utf-8"))
            version = int(record["bayesfert_batch"])
        except OSError:
            return {}
        except (ValueError, KeyError, TypeError):
            if self._overwrite:
                return {}
            raise InputError(
                f"{file} is damaged, or is not that of a batch. Choose another folder, or pass --overwrite with "
                "the batch's --seed, which is in the run.json of each fit."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: A newer bayesfert wrote this batch, in format {version}. This one reads up to "
                f"format {FORMAT_VERSION}: upgrade bayesfert."
            )
        return record

    def _place(self, keys: Mapping[Key, Any]) -> None:
        names = {key: "/".join(file_name(part) for part in (key if key.group else key[:2])) for key in keys}
        # Windows and macOS take names that differ only in case for one.
        counts = Counter(name.casefold() for name in names.values())
        for key, name in names.items():
            mark = f"_{zlib.crc32(ascii(tuple(key)).encode()):08x}" if counts[name.casefold()] > 1 else ""
            self._places[key] = self.path / (name + mark)
        if self._record:
            # What a killed run was writing.
            for folder in {own for place in self._places.values() for own in (place, *place.parents)}:
                if folder.is_relative_to(self.path):
                    for left in folder.glob("partial-" + "[0-9a-f]" * 8):
                        shutil.rmtree(left, ignore_errors=True)

    def _load(self, key: Key) -> Fit | None:
        if not (file := self._places[key] / "fit.nc").exists():
            return None
        try:
            return Fit.load(file)
        except InputError:
            warnings.warn(f"{file} cannot be read, so that fit is run again.", BayesfertWarning, stacklevel=4)
            return None


def _changes(fit: Fit, inputs: Mapping[str, Any]) -> list[str]:
    """The inputs in which a saved fit differs. Models count by their meaning, not by how a release writes them."""
    earlier = fit.run.get("batch", {})
    changed = [name for name, value in inputs.items() if earlier.get(name) != value and name != "likelihood"]
    if (
        "model" in changed
        and earlier
        and Model.from_toml(earlier["model"]) == Model.from_toml(inputs["model"])
    ):
        changed.remove("model")
    return changed
