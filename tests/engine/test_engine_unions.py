"""Each equation of unions_and_births, without its effect, against R's glm on the same episodes of the NSFG."""

import io

import pandas as pd
from engine_helpers import fit_quietly
from in_r import run_r
from numpy.testing import assert_allclose

import bayesfert as bf

MODEL = bf.Model.load("unions_and_births")
FAMILY = "origin + intact_family"
WEDDED, AGES = "steps(`since(marital)`, 1, 3, 6, 10)", "steps(age, 20, 25, 30, 35, ref = 25)"
WAITED, ORDER = "steps(duration, 1, 1.5, 2, 4, 7, ref = 2)", "factor(pmin(order, 4))"
#: The same terms in R, in the same order.
IN_R = {
    "marriage": f"steps(age, 16, 18, 20, 23, 26, 30, 35, ref = 23) + mother + {FAMILY} + decade",
    "remarriage": "steps(duration, 1, 2, 5, 10, ref = 2) + steps(age, 25, 30, 35, ref = 25) + mother + origin",
    "separation": "steps(duration, 1, 3, 6, 10, 15) + steps(age_at_origin, 18, 20, 23, 26, 30, ref = 23)"
    f" + `children(age=[0, 6])` + `children(age=[6, 18])` + {FAMILY} + decade",
    "first_marital": f"{WEDDED} + {AGES} + {FAMILY} + decade",
    "later_marital": f"{WAITED} + {WEDDED} + steps(age, 20, 25, 30, 35, 40, ref = 25) + {ORDER} + {FAMILY} + decade",
    "first_other": f"steps(age, 14, 16, 18, 20, 25, 30, ref = 20) + `happened(marital)` + {FAMILY} + decade",
    "later_other": f"{WAITED} + `happened(marital)` + {AGES} + {ORDER} + {FAMILY} + decade",
}
# Events that are dated by month come in shares, so the family is quasipoisson, with its dispersion held at 1.
SCRIPT = """
steps <- function(x, ..., ref = -Inf) {
  group <- function(v) findInterval(v + 1e-7, c(...))
  relevel(factor(group(x)), as.character(group(ref)))
}
show <- function(name, terms) {
  e <- read.csv(paste0(name, ".csv"), check.names = FALSE)
  if ("cohort" %in% names(e)) e$decade <- (e$cohort - 1970) / 10
  if ("children()" %in% names(e)) e$mother <- e$`children()` > 0
  m <- glm(as.formula(paste("event ~ offset(log(exposure)) +", terms)), quasipoisson, e, epsilon = 1e-11)
  s <- coef(summary(m, dispersion = 1))
  cat(sprintf("%s,%.10g,%.10g\\n", name, s[, 1], s[, 2]), sep = "")
}
"""


def test_each_equation_equals_that_of_r(data_folder):
    assert IN_R.keys() == MODEL.processes.keys()
    model, histories = MODEL, bf.read_histories(data_folder / "nsfg")
    for name in IN_R:
        model = model.update(name, effect=None)
    tables = {name: table.astype({"event": float}) for name, table in model.episodes(histories).items()}
    printed = run_r(SCRIPT + "".join(f"show('{n}', '{terms}')\n" for n, terms in IN_R.items()), **tables)
    theirs = pd.read_csv(io.StringIO(printed), names=["process", "estimate", "se"])
    ours = fit_quietly(model, histories).summary()
    assert ours.process.tolist() == theirs.process.tolist()
    assert_allclose((ours.estimate - theirs.estimate) / theirs.se, 0, atol=0.005)
    assert_allclose(ours.sd, theirs.se, rtol=0.002)
