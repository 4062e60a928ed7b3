"""Data in one line: public data sets, and a simulated population that needs no network."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.errors import InputError
from bayesfert.histories import Histories, read_histories
from bayesfert.limits import check_whole
from bayesfert.years import DAYS_PER_YEAR

__all__ = ["UnavailableError", "dhs_model", "simulated", "skelleftea"]

_GITHUB = "https://raw.githubusercontent.com"
_FOLDER = "BAYESFERT_DATA"
#: Seconds without an answer, after which the machine is taken to be offline.
_PATIENCE = 15


class UnavailableError(InputError):
    """A public data set is not on this machine, and could not be downloaded."""


@dataclass(frozen=True)
class Source:
    """An R data file that holds one table of the same name."""

    #: The data set's folder within ``BAYESFERT_DATA``.
    folder: str
    table: str
    address: str
    sha256: str
    #: The files that may stand in that folder in its place.
    prepared: tuple[str, ...]

    @property
    def file(self) -> str:
        return f"{self.table}.rda"


SKELLEFTEA = Source(
    "skelleftea",
    "child",
    f"{_GITHUB}/goranbrostrom/eha/754ce45d878ab17e374b7617260c58bc4b46e1ad/data/child.rda",
    "77a06c4031c6100332e521e4a883d26d3d463a8c29734b22a12fbc265ec693fe",
    ("women.csv", "births.csv"),
)
DHS_MODEL = Source(
    "dhs_model",
    "zzir",
    f"{_GITHUB}/mrc-ide/demogsurv/0389352e6cdd366f9b1324a0ffe837081c587d86/data/zzir.rda",
    "31e5d0d408fdab44f5378e5b5e4ead19e250332a5f2a3883d26fd6592716c269",
    ("ZZIR62FL.DTA",),
)


def skelleftea() -> Histories:
    """The 4,045 mothers born from 1835 in the data on Skellefteå, Sweden, and their children of 1850-84.

    The children have ``sex``, ``father_branch`` and ``outside_marriage``. There are no childless women, so
    first births cannot be modelled. Credit: CEDAR, Umeå University, and Göran Broström's R package eha.

    Raises
    ------
    UnavailableError
        If the data are not in the folder that ``BAYESFERT_DATA`` names or, without one, cannot be downloaded.
    """
    if folder := _prepared_folder(SKELLEFTEA):
        return read_histories(women=folder / "women.csv", births=folder / "births.csv")
    children = _original(SKELLEFTEA).sort_values(["m.id", "birthdate", "id"])
    mother_born = (children["birthdate"] - children["m.age"] * DAYS_PER_YEAR).groupby(children["m.id"]).mean()
    women = pd.DataFrame({"woman_id": mother_born.index, "birth_date": _dates(mother_born)})
    # Births are recorded from 1850, so an older woman's first ones may be unseen.
    women = women[women["birth_date"] >= "1835-01-01"].assign(end_date="1884-12-31")
    children = children[children["m.id"].isin(women["woman_id"])]
    left = _dates(children["birthdate"] + np.round(children["exit"] * DAYS_PER_YEAR))
    died = children["event"].to_numpy() == 1
    births = pd.DataFrame(
        {
            "woman_id": children["m.id"].array,
            "birth_date": _dates(children["birthdate"]),
            "death_date": np.where(died, left, np.array(None)),
            "end_date": left,
            "sex": children["sex"].to_numpy(str),
            "father_branch": children["socBranch"].to_numpy(str),
            "outside_marriage": children["illeg"].to_numpy(str),
        }
    )
    return read_histories(women=women.reset_index(drop=True), births=births)


def dhs_model() -> Histories:
    """The DHS Program's model survey, of no real country: 8,348 women and their 23,666 children.

    It has the standard covariates of a recode, with weights, clusters and strata. Credit: ICF, and the R
    package demogsurv.

    Raises
    ------
    UnavailableError
        If the data are not in the folder that ``BAYESFERT_DATA`` names or, without one, cannot be downloaded.
    """
    folder = _prepared_folder(DHS_MODEL)
    return read_histories(folder / DHS_MODEL.prepared[0] if folder else _original(DHS_MODEL))


def _dates(days: pd.Series) -> np.ndarray:
    return np.round(days.to_numpy(float)).astype("int64").astype("datetime64[D]").astype(str).astype(object)


def simulated(women: int = 3000, *, seed: int | None = 1) -> Histories:
    """Invented birth histories from the built-in model ``demo``, of women aged 25 to 50 in 2020.

    The women have ``education``, and their children ``sex``. Deaths are simulated up to the first birthday.

    Parameters
    ----------
    women : int
    seed : int, optional
        The same seed gives the same women. None gives new ones each time.
    """
    check_whole("women", women, 1)
    if seed is not None:
        check_whole("seed", seed, 0)
    # Imported here, as the real data sets need no model.
    from bayesfert.demo import population

    return population(int(women), seed=seed)


def _prepared_folder(source: Source) -> Path | None:
    """The user's folder for this data set, if it holds the prepared files."""
    folder = _own_folder(source)
    return folder if folder and all((folder / name).is_file() for name in source.prepared) else None


def _original(source: Source) -> pd.DataFrame:
    """The table as it was published. Its dates are days since 1970."""
    import rdata

    # The library's own factors are built a value at a time, which takes minutes on a DHS recode.
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "factor": _factor, "Date": lambda days, _: days}
    return rdata.read_rda(_checked_file(source), constructor_dict=classes)[source.table].rename(columns=str)


def _factor(codes: np.ndarray, attributes: Mapping[str, Any]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, list(map(str, attributes["levels"])))


def _own_folder(source: Source) -> Path | None:
    root = os.environ.get(_FOLDER)
    return Path(root).expanduser() / source.folder if root else None


def _checked_file(source: Source) -> Path:
    import pooch

    # Whoever names a folder may be working where nothing should reach the network.
    if folder := _own_folder(source):
        file = folder / source.file
        if not file.is_file():
            raise UnavailableError(
                f"{_FOLDER} is set, but {folder} holds neither {' with '.join(source.prepared)} nor "
                f"{source.file}. Save {source.address} there, or unset {_FOLDER} to have it downloaded."
            )
        if pooch.file_hash(str(file)) != source.sha256:
            raise UnavailableError(f"{file} has the wrong checksum. Replace it with {source.address}.")
        return file
    remedy = (
        f"Try again, or save it as FOLDER/{source.folder}/{source.file} and set {_FOLDER} to FOLDER. "
        "bf.datasets.simulated() needs no network."
    )
    try:
        path = pooch.retrieve(
            source.address,
            f"sha256:{source.sha256}",
            fname=source.file,
            path=pooch.os_cache("bayesfert") / source.folder,
            downloader=pooch.HTTPDownloader(timeout=_PATIENCE),
        )
    except OSError as error:
        raise UnavailableError(
            f"{source.address} could not be downloaded ({_cause(error)}). {remedy}"
        ) from error
    except ValueError as error:
        raise UnavailableError(
            f"What came from {source.address} has the wrong checksum, and was discarded. {remedy}"
        ) from error
    return Path(path)


def _cause(error: OSError) -> str:
    # Only errors of the network have this attribute. The others come from the cache's disk.
    if not hasattr(error, "response"):
        return str(error)
    return "no connection" if error.response is None else f"the server answered {error.response.status_code}"
