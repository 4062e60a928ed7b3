"""The frozen releases, and the numbers by which a fit that one stored is known again."""

import hashlib
import json
from functools import cache
from pathlib import Path

import numpy as np

import bayesfert as bf

HERE = Path(__file__).resolve().parent
RELEASES = sorted(path.parent for path in HERE.glob("*/interface.json"))


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def short_name(value):
    """A test's id."""
    return value.relative_to(HERE).as_posix() if isinstance(value, Path) else None


@cache
def histories_in(folder):
    return bf.read_histories(folder)


def predictions(fit, data, size):
    """For the women in this folder."""
    return bf.predict(fit, histories_in(data.resolve()), draws=40, size=size, seed=1, progress=False).summary


def fingerprint(fit):
    """All that a fit holds, as JSON can hold it. Of the draws, a digest."""
    digests = {}
    for group in ("posterior", "sample_stats"):
        for name, values in getattr(fit.idata, group, {}).items():
            numbers = np.ascontiguousarray(values, dtype="<f8")
            digests[f"{group}/{name}"] = f"{numbers.shape} {hashlib.sha256(numbers).hexdigest()[:16]}"
    return {
        "summary": fit.summary().to_dict("list"),
        "priors": fit.priors["prior"].tolist(),
        "draws": digests,
        "run": fit.run,
        "model": fit.model.to_toml(),
    }
