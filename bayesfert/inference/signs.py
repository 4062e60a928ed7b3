"""Where else to look for a mode, in a model with loadings.

The likelihood is nearly the same if a loading changes its sign, for a process or for a group of women, and the way
between the two leads through an sd of 0. So a climb can end on the wrong side.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from bayesfert.posterior.space import Space


def process_signs(space: Space, size: int) -> list[np.ndarray]:
    """Factors for a point, which give either sign to each process whose loading is free."""
    places = np.arange(len(space.layout))
    free = [places[own.loading] for own in space.layout.processes.values() if not own.anchored]
    free = [own for own in free if not space.spare[own].all()]
    flipped = [part for count in range(3) for part in combinations(free, count)]
    flipped += [tuple(free)] * (len(free) > 2)
    return [np.where(np.isin(np.arange(size), np.concatenate([[], *own])), -1.0, 1.0) for own in flipped]


class GroupSigns:
    """The groups that have a loading of their own. ``grams`` has each process's mean products of those columns."""

    def __init__(self, space: Space, grams: Mapping[str, np.ndarray]) -> None:
        self._space, self._grams, layout = space, grams, space.layout
        #: For each group: its process, its column, and the other columns that leave its reference.
        self._groups: list[tuple[str, int, list[int]]] = []
        self._names: list[tuple[str | None, str, str]] = []
        for name in grams:
            own, coding = layout.processes[name], layout.codings[name]["loading"]
            for at, (term, level, _, block) in enumerate(coding.columns):
                grouped = all(f in coding.groups or f in coding.flags for f, _ in block.factors)
                if at and grouped and not space.spare[own.loading.start + at - own.anchored]:
                    kin = [i for i, other in enumerate(coding.columns) if other.term == term]
                    self._groups.append((name, at, [] if 0 in kin else kin))
                    self._names.append((layout.model.processes[name].loaded, term, level))

    def __bool__(self) -> bool:
        return bool(self._groups)

    def opposed(self, x: np.ndarray) -> np.ndarray:
        """Whether each group's loading has another sign than that of its reference."""
        sums = self._sums(x)
        return np.array(
            [sums[name][at] * (sums[name][0] - sums[name][kin].sum()) < 0 for name, at, kin in self._groups]
        )

    def flipped(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The point at which these groups' mean loadings have the other sign."""
        sums, x = self._sums(x), np.array(x)
        for name, at, _ in (self._groups[index] for index in np.flatnonzero(chosen)):
            own = self._space.layout.processes[name]
            x[own.loading.start + at - own.anchored] -= 2 * sums[name][at] / self._grams[name][at, at]
        return x

    def mirrors(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """With each group flipped, in one process and in all that share its effect; and with each reference."""
        alike = [tuple(own == name for own in self._names) for name in self._names]
        for chosen in dict.fromkeys([*map(tuple, np.eye(len(alike), dtype=bool)), *alike]):
            yield self.flipped(x, np.array(chosen))
        for effect, term in dict.fromkeys(name[:2] for name in self._names):
            # The reference keeps its sign, so the effect and all other groups change theirs.
            point = self.flipped(x, np.array([own[:2] == (effect, term) for own in self._names]))
            for own in (self._space.layout.groups, self._space.layout.heterogeneity):
                if own.corr.stop > own.corr.start and own.corr.start in self._space.corr:
                    point[own.corr] *= [1 - 2 * (effect in pair) for pair in combinations(own.effects, 2)]
            yield point

    def _sums(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """For each column: the mean loading in its group, times the group's share."""
        processes, theta = self._space.layout.processes, self._space.constrain(x)
        return {name: gram @ processes[name].loadings(theta) for name, gram in self._grams.items()}
