"""Every difference between PyMC 5 with ArviZ 0.23 (Python 3.11) and PyMC 6 with ArviZ 1 (later Pythons).

ArviZ takes seconds to import, so each function imports it only when called.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np


def silence_arviz_notice() -> None:
    """Hide ArviZ 0.23's daily notice of version 1, whichever library imports it first."""
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)


def arviz_compiles_as_it_loads() -> bool:
    """ArviZ 0.23, which PyMC 5 imports, has Numba compile a function for one of its plots at every import."""
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version("arviz").startswith("0.")
    return False


def inference_data(groups: Mapping[str, Any]) -> Any:
    """Datasets as ArviZ takes them: an ``InferenceData`` before version 1, then a ``DataTree``."""
    import arviz as az
    import xarray as xr

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def smooth_rows(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's Pareto-smoothed log weights, which sum to one, and its k: infinite if the tail has no shape."""
    import arviz as az
    import numpy as np

    if az.__version__.startswith("0."):
        with np.errstate(all="ignore"):
            return az.psislw(log_ratios)
    from arviz_stats.base import array_stats
    from scipy.special import log_softmax

    log_weights, k = log_softmax(log_ratios, axis=1), np.full(len(log_ratios), np.inf)
    for row, own in enumerate(log_ratios):
        # This version raises where the tail is flat. It takes log-likelihoods, the negatives of the ratios.
        with suppress(ValueError), np.errstate(all="ignore"):
            log_weights[row], k[row] = array_stats.psislw(-own)
    return log_weights, k


def loo_result(
    values: np.ndarray,
    pareto_k: np.ndarray,
    ids: np.ndarray,
    *,
    se: float,
    p: float,
    draws: int,
    good_k: float,
    warning: bool,
) -> Any:
    """What ``arviz.loo`` would return for these pointwise values, one for each woman."""
    import arviz as az
    import xarray as xr

    pointwise, k = (xr.DataArray(own, {"woman_id": ids}, "woman_id") for own in (values, pareto_k))
    elpd = float(values.sum())
    counts = {"n_samples": draws, "n_data_points": len(ids), "warning": warning}
    rest = {"pareto_k": k.rename("pareto_k"), "scale": "log", "good_k": good_k}
    if az.__version__.startswith("0."):
        # It prints its entries by position.
        entries: dict[str, Any] = {"elpd_loo": elpd, "se": se, "p_loo": p} | counts
        entries |= {"loo_i": pointwise.rename("loo_i")} | rest
        return az.ELPDData(data=list(entries.values()), index=list(entries))
    from arviz_stats import utils

    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(elpd=elpd, se=se, p=p, elpd_i=pointwise, **counts, **rest)
    return utils.ELPDData(kind="loo", elpd=elpd, se=se, p=p, elpd_i=pointwise, **counts, **rest)


def stacking_weights(results: Sequence[Any]) -> np.ndarray:
    """The weights that ``arviz.compare`` gives to some results of :func:`loo_result`, in their order."""
    import arviz as az

    named = {str(number): result for number, result in enumerate(results)}
    unrounded: dict[str, Any] = {} if az.__version__.startswith("0.") else {"round_to": "none"}
    with warnings.catch_warnings():
        # ArviZ 0.23 sorts its table in a way that pandas 3.1 warns of.
        warnings.filterwarnings("ignore", "The inplace keyword")
        return az.compare(named, method="stacking", **unrounded)["weight"][list(named)].to_numpy(float)


def with_gradient(op: Any) -> Any:
    """Give a PyTensor Op its ``gradient_of`` method under the name that this PyTensor looks for."""
    setattr(op, "pullback" if hasattr(op, "pullback") else "L_op", op.gradient_of)
    return op


def low_rank_adaptation() -> dict[str, Any]:
    """The option by which this nutpie learns correlations too."""
    from inspect import signature

    import nutpie

    if "adaptation" in signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}
