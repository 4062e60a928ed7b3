"""Children and women with outcomes of every family, drawn without the simulator or dates, and their chances."""

import numpy as np
import pandas as pd
from engine_helpers import keys_of
from scipy import stats
from scipy.special import softmax

import bayesfert as bf

GRADES, PLACES = ["low", "fair", "good", "top"], ["home", "private", "public"]
#: The column and the further keys for each family.
OUTCOMES = {
    "ordered_logit": {"outcome": "grade", "categories": GRADES},
    "ordered_probit": {"outcome": "grade", "categories": GRADES},
    "multinomial": {"outcome": "place"},
    "poisson": {"outcome": "visits"},
    "negative_binomial": {"outcome": "days"},
}


def outcome_tables(size, seed=0):
    rng = np.random.default_rng(seed)
    effect, mother = rng.normal(0, 0.8, size), np.repeat(np.arange(size), 1 + np.arange(size) % 4)
    women = pd.DataFrame({"woman_id": np.arange(size), "area": rng.choice(["rural", "urban"], size)})
    women = women.assign(weight=rng.integers(1, 4, size), wanted=rng.poisson(np.exp(1 + 0.4 * effect)))
    x, count = rng.normal(size=len(mother)).round(2), len(mother)
    eta = 0.5 * x + 0.4 * (women["area"] == "urban").to_numpy()[mother] + effect[mother]
    liking = np.column_stack([0 * x, eta - 0.7, 0.6 * effect[mother] - 0.3 * x]) + rng.gumbel(size=(count, 3))
    births = {
        "grade": np.array(GRADES)[np.searchsorted([-1, 0.3, 1.2], eta + rng.logistic(size=count))],
        "place": np.array(PLACES)[liking.argmax(axis=1)],
        "visits": rng.poisson(np.exp(0.6 * eta)),
        "days": rng.poisson(np.exp(0.5 + 0.6 * eta) * rng.gamma(2, 0.5, count)),
    }
    return women, pd.DataFrame({"woman_id": mother, "x": x, **births})


def outcome_histories(size, seed=0):
    women, births = outcome_tables(size, seed)
    return bf.read_histories(women=women, births=births)


def outcome(family, **keys):
    return bf.ChildOutcome(**{"family": family, "formula": "x + area"} | OUTCOMES[family] | keys)


def log_chances(family, b, children, v):
    """Of each child's outcome, with a column for each value ``v`` of its effect. ``b`` has the parameters by name."""
    x, urban = children[["x"]].to_numpy(), (children[["area"]] == "urban").to_numpy()
    y = children[OUTCOMES[family]["outcome"]]

    def linear(of=""):
        return b.get(f"p {of}Intercept", 0) + b[f"p {of}x"] * x + b[f"p {of}area urban"] * urban

    if family == "multinomial":
        others = [linear(f"{own}:") + b.get(f"p loading:Intercept {own}", 1) * v for own in PLACES[1:]]
        return np.log(softmax([0 * others[0], *others], axis=0)[y.map(PLACES.index), np.arange(len(y))])
    eta = linear() + (b.get("p loading:Intercept", 1) + b["p loading:x"] * x) * v
    if family == "poisson":
        return stats.poisson.logpmf(y.to_numpy()[:, None], np.exp(eta))
    if family == "negative_binomial":
        size = b["p sigma"] ** -2
        return stats.nbinom.logpmf(y.to_numpy()[:, None], size, size / (size + np.exp(eta)))
    cuts = np.array([-np.inf, b["p cut low|fair"], b["p cut fair|good"], b["p cut good|top"], np.inf])
    at, noise = y.map(GRADES.index).to_numpy()[:, None], stats.logistic if "logit" in family else stats.norm
    return np.log(noise.cdf(cuts[at + 1] - eta) - noise.cdf(cuts[at] - eta) + 1e-300)


def somewhere(problem, **values):
    """Parameters far from the mode, by name."""
    rng, layout = np.random.default_rng(3), problem.layout
    theta = np.where(layout.of_kind("sd"), 0.6, rng.uniform(-0.5, 0.5, len(layout)))
    theta[layout.of_kind("cut")] = np.array([-0.8, 0.1, 0.25])[: layout.of_kind("cut").sum()]
    return dict(zip(keys_of(layout.table()), theta, strict=True)) | values
