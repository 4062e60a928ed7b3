"""What all processes of children share: a segment for each child, with its built-in variables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesfert.episodes.arrays import ranks, tidy
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.segments import Segments
from bayesfert.specification.processes import ChildProcess
from bayesfert.years import TIME_TOLERANCE


def child_segments(
    process: ChildProcess,
    lives: Lives,
    stop: np.ndarray,
    event: np.ndarray,
    outcome: np.ndarray | None = None,
) -> Segments:
    deliveries, woman = lives.deliveries, lives.mother
    own, child = deliveries.of_child, np.arange(len(woman))
    origin = lives.child_born + (0.5 if lives.whole_years and process.continuous else 0.0)
    clocks = {"child_age": np.zeros(len(woman)), "year": origin}

    def previous_child_dead() -> np.ndarray:
        return (deliveries.order[own] > 1) & lives.died_before(
            deliveries.loss_date[own - 1], deliveries.date[own]
        )

    built_in: dict[str, Callable[[], np.ndarray]] = {
        "order": lambda: deliveries.order[own].astype(float),
        "cohort": lambda: lives.cohort[woman],
        "mother_age": lambda: tidy(lives.child_born - lives.born[woman]),
        "age_at_first_birth": lambda: tidy(lives.child_born[child - ranks(woman)] - lives.born[woman]),
        "birth_year": lambda: lives.as_in_data(lives.child_born),
        "years_ago": lambda: lives.as_in_data(tidy(lives.observed_to[woman] - lives.child_born)),
        "interval": lambda: deliveries.interval[own],
        "first_born": lambda: deliveries.order[own] == 1,
        "multiple": lambda: deliveries.size[own] > 1,
        "previous_child_dead": previous_child_dead,
    }
    return Segments(
        *(woman, child, origin, np.zeros(len(woman)), stop, event, np.zeros(len(woman), dtype=bool)),
        clocks={
            name: offset for name, offset in clocks.items() if name in process.inputs & {*process.clocks}
        },
        variables={
            name: built_in[name]() if name in process.built_in else lives.covariate(name, woman, child)
            for name in lives.fixed_names(process)
        },
        outcome=outcome,
        parity=deliveries.order[own] - 1,
    )


def potential_end(lives: Lives) -> np.ndarray:
    """How long each child would have been followed, had it lived.

    A period that is observed only in part must be left out for the dead and the living alike. Many files
    end a dead child's record at its death, which says nothing on that: the mother's end_date does, unless
    children are followed beyond it.
    """
    lower, upper = lives.death_ages
    mothers_end = lives.end[lives.mother]
    ends_at_death = lives.child_end <= lives.child_born + upper + TIME_TOLERANCE
    ends_at_death &= np.abs(lives.child_end - mothers_end) > TIME_TOLERANCE
    followed_beyond = (np.isnan(lower) & (lives.child_end > mothers_end + TIME_TOLERANCE)).any()
    return np.where(ends_at_death, np.inf if followed_beyond else mothers_end, lives.child_end)
