"""What is measured on each woman, at her ``end_date``."""

from __future__ import annotations

import numpy as np

from bayesfert.episodes.arrays import tidy
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.outcomes import check_column, doubtful_outcome, measured_segments
from bayesfert.episodes.segments import Segments, Tally
from bayesfert.episodes.types import ProcessType
from bayesfert.specification import WomanOutcome


def _segments(process: WomanOutcome, lives: Lives) -> tuple[Segments, Tally]:
    woman, zeros = np.arange(len(lives.born)), np.zeros(len(lives.born))
    built_in = {"age": lives.as_in_data(tidy(lives.observed_to - lives.born)), "cohort": lives.cohort}
    variables = {
        name: built_in[name] if name in process.built_in else lives.of_women[name]
        for name in lives.fixed_names(process)
    }
    times = lives.observed_to, zeros, zeros + 1
    return measured_segments(
        process, lives, Segments(woman, woman, *times, zeros > 0, zeros > 0, {}, variables)
    )


TYPE = ProcessType(_segments, check_column, doubtful_outcome)
