"""Draw the lives of real women under many sets of parameters. Every simulation goes through here."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from threading import Lock
from typing import Any

import numpy as np

from bayesfert.episodes.binding import bound
from bayesfert.episodes.follow_up import with_lapses
from bayesfert.episodes.group_means import with_means
from bayesfert.episodes.level import Level
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import find_segments
from bayesfert.errors import BayesfertWarning, InputError, suggest
from bayesfert.histories import Histories
from bayesfert.simulation.copies import repeated
from bayesfert.simulation.effects import Effects, draw_effects, draw_group_effects, sums_of
from bayesfert.simulation.encoding import records
from bayesfert.simulation.loop import tables as T
from bayesfert.simulation.outcomes import WomenOutcomes
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.population import (
    Nursery,
    given_children,
    has_children,
    on_model_scale,
    stand_in_weights,
    with_stand_in_dates,
)
from bayesfert.simulation.program import Program, set_ranges
from bayesfert.simulation.refusals import (
    check_simulable,
    is_responsive,
    settled_ahead,
    warn_of_clipping,
)
from bayesfert.simulation.run import Run
from bayesfert.simulation.sources import as_column, as_floats
from bayesfert.simulation.states import (
    Moves,
    changes_table,
    following_births,
    holding,
    modelled_states,
    with_states,
)
from bayesfert.simulation.unmodelled import (
    AgeTable,
    birth_notes,
    skipping_notes,
    unmodelled_deaths,
)
from bayesfert.specification import Specification, Spell, Transition
from bayesfert.specification.specification import located

#: Vague priors allow a birth every day. A life that is compared with the data ends at this many deliveries.
MOST_DELIVERIES = 25
#: No woman is known to have had more deliveries than this. Nor does a state change so often.
_REFUSED_DELIVERIES, _REFUSED_CHANGES, _MOST_CHANGES = 60, 2000, 200
#: Most of the cost of a small simulation is fixed, so about this many lives are simulated in one pass.
_AT_ONCE = 80_000


class Runner:
    """Gives the women new effects and whole new lives, from the children that the model takes as given.

    Where a formula uses deaths, children also die at the ages that the model leaves out, as often as the real
    ones do. Without those deaths the women would have too few births. ``notes`` says what else was assumed.

    Parameters
    ----------
    end : ndarray, optional
        The date to which each woman is followed, in place of her ``end_date``.
    bereaved : bool, optional
        Whether every child dies at birth, or none dies. By default the model decides.
    own_deaths, other_deaths : bool
        Whether the deaths of the model's processes occur, and whether those that it leaves out do.
    most_deliveries : int, optional
        Where to end a life that runs away. By default such a life is refused.
    at_least : float, optional
        A delivery that is drawn sooner than this many years after the last one waits until then.
    held : dict, optional
        The value of a modelled outcome for every child, or of a modelled state at all times.
    onward : bool
        Whether each woman keeps her whole real history, and is simulated from her ``end_date`` to ``end``.
    first_births : ndarray, optional
        For a model without first births, the date of each woman's; infinite for none.
    in_groups : bool
        Whether the women of a group share its effects. If not, each life has a group to itself, which gives the
        same averages with less noise.
    """

    def __init__(
        self,
        model: Specification,
        histories: Histories,
        *,
        end: np.ndarray | None = None,
        zero_effects: bool = False,
        twins: bool = True,
        bereaved: bool | None = None,
        own_deaths: bool = True,
        other_deaths: bool = True,
        most_deliveries: int | None = None,
        at_least: float | None = None,
        held: Mapping[str, Any] | None = None,
        onward: bool = False,
        first_births: np.ndarray | None = None,
        in_groups: bool = True,
    ) -> None:
        if end is not None:
            histories.check_dates("To follow women to a later date")
        histories, held = with_means(model, with_states(model, histories)), held or {}
        self.model = bound(model, histories)
        model = self._reduced = self.model.reduced()
        histories = with_stand_in_dates(model, histories)
        self._own = WomenOutcomes(model, Lives.of(histories), held, onward)
        histories = replace(histories, women=histories.women.assign(**self._own.columns))
        held = {name: value for name, value in held.items() if name not in self._own.columns}
        states = modelled_states(model)
        check_simulable(model, Nursery(model, Lives.of(histories)))
        for column in states.keys() & held.keys():
            histories = holding(histories, column, held[column])
            del states[column]
        #: The real women, on their own scale of dates.
        self.histories = histories
        # Simulated dates are exact, whatever the real ones are.
        original = replace(Lives.of(histories), precision=None)
        real = replace(Lives.of(on_model_scale(model, histories)), precision=None)
        real = replace(real, from_years=histories.whole_years and not real.whole_years)
        self._nursery = nursery = Nursery(model, real)
        for name in held.keys() - {*nursery.outcomes, *modelled_states(model)}:
            known = [*nursery.outcomes, *modelled_states(model)]
            raise InputError(f"'{name}' is no outcome or state of the model. {suggest(name, known)}")
        self._yearly = {
            column
            for column, own in states.items()
            if histories.whole_years and all(not p.continuous and p.step == 1 for p in own.values())
        }
        weights = stand_in_weights(model, real)
        self._moves = {
            c: Moves(c, own, original if c in self._yearly else real, weights) for c, own in states.items()
        }
        self._spread, self._refuses = float(not zero_effects), most_deliveries is None
        self._program: Program | None = None
        self._lock = Lock()
        self._group = Level.of(model.level, histories).number if model.level and in_groups else None

        self._women = women = np.zeros(len(real.born), T.LIFE)
        women["born"], women["observed"] = real.born, real.end
        women["end"] = real.end if end is None else end + real.from_years
        women["known"] = real.end if onward else -np.inf
        women["first_birth"] = np.inf if first_births is None else first_births
        given = np.ones(len(real.mother), dtype=bool) if onward else given_children(model, real)
        child = np.flatnonzero(given & ((real.child_born <= women["end"][real.mother]) | (end is None)))
        set_ranges(women, "child", real.mother[child])

        at_birth = AgeTable(np.zeros(1), np.ones(1)) if bereaved else None
        deaths = unmodelled_deaths(model, original) if bereaved is None and other_deaths else at_birth
        with np.errstate(divide="ignore"):
            hazards = np.array([deaths.ages, -np.log1p(-deaths.shares)]) if deaths else np.zeros((2, 0))
        settings = {
            "most_deliveries": _REFUSED_DELIVERIES if most_deliveries is None else most_deliveries,
            "most_changes": _REFUSED_CHANGES if most_deliveries is None else _MOST_CHANGES,
            "twin_rate": nursery.twin_rate * twins,
            "at_least": at_least or 0.0,
            "ahead": settled_ahead(model),
            "whole_years": real.whole_years,
            "own_deaths": own_deaths and bereaved is None,
            "all_die": bool(bereaved),
            "responsive": is_responsive(model),
        }
        self._given = {
            "settings": records(T.SETTINGS, [settings]),
            "held": np.array(
                [nursery.number(own, held[own]) if own in held else np.nan for own in nursery.outcomes]
            ),
            "other_deaths": hazards,
            "given_children": nursery.given(
                child, None if end is None else women["end"], onward or not has_children(model)
            ),
            "given_outcomes": nursery.given_outcomes(child),
        }
        cautions = [] if onward else list(following_births(model, original))
        for text in cautions:
            warnings.warn(text, BayesfertWarning, stacklevel=2)
        #: What was left out or assumed, in sentences.
        self.notes = [*cautions, *(text for own in self._moves.values() for text in own.notes())]
        self.notes += [] if onward else birth_notes(model, real, given)
        self.notes += skipping_notes(model, real)

    def run(
        self,
        sets: Sequence[Parameters],
        seed: int,
        women: np.ndarray | None = None,
        effects: Mapping[Any, np.ndarray] | None = None,
    ) -> Run:
        """A group of lives for each set of parameters. The same seed gives each life the same random numbers.

        ``women`` holds the positions of the real women, group after group. By default each group has them all.
        ``effects`` has, by name, each life's value of the effects that are not to be drawn.
        """
        women = np.tile(np.arange(len(self._women)), len(sets)) if women is None else women
        size, rng, names = len(women) // len(sets), np.random.default_rng([seed, 0]), self.model.effect_names
        used: Effects = {None: np.zeros(len(women))}
        if not {*names} <= {*(effects or ())}:
            drawn = [draw_effects(own, size, {}, rng)[0] for own in sets]
            used |= {name: self._spread * np.concatenate([own[name] for own in drawn]) for name in names}
        if self.model.level:
            groups = np.tile(np.arange(size), len(sets)) if self._group is None else self._group[women]
            local = [
                draw_group_effects(*own, rng) for own in zip(sets, groups.reshape(-1, size), strict=True)
            ]
            used.update(zip(self.model.group_effect_names, np.hstack(local), strict=True))
        used |= effects or {}
        if self._reduced is not self.model:
            used |= self._summed_effects(sets, used, size)
            sets = [own.reduced(self._reduced) for own in sets]
        program = self._encoded(sets[0])
        lives: np.ndarray = self._women.take(women)
        settings: np.ndarray = self._given["settings"].copy()
        coefficients = program.encoding.coefficients(sets)
        lives["woman"], lives["coefficients"] = women, np.arange(len(women)) // size * coefficients.shape[1]
        settings["seed"] = int(np.random.default_rng([seed, 1]).integers(2**63))
        tables = self._given | {"lives": lives, "settings": settings, "coefficients": coefficients.ravel()}
        sums = [used[own] + used[other] for own, other in sums_of(self._reduced)]
        tables["effects"] = np.column_stack(sums).astype(float)

        start, means = self._start(women), dict[str, np.ndarray]()
        if self._own.columns:
            first, means = self._own.draw(self._copies(start, women), sets, used, seed, late=False)
            start = replace(start, women=start.women.assign(**{name: first.of_women[name] for name in means}))
            # Each life now has covariates of its own.
            tables["of_women"], lives["woman"] = program.tables["of_women"][women], np.arange(len(women))
            for place, name in enumerate(program.sources.of_women):
                if name in means:
                    tables["of_women"][:, place] = as_floats(first.of_women[name])

        done = program.execute(**tables)
        children, outcomes, changes = (
            _joined([getattr(own, name)[: own.now[count][0]] for own in done])
            for name, count in (("children_out",) * 2, ("outcomes_out", "children_out"), ("changes_out",) * 2)
        )
        drawn_lives = self._lives(program, women, start, children, outcomes, changes)
        drawn_lives, later = self._own.draw(drawn_lives, sets, used, seed, late=True)
        run = Run(
            self._reduced,
            drawn_lives,
            women,
            len(sets),
            histories=self.histories,
            program=program,
            parameters=sets,
            effects=used,
            seed=seed,
            given=tables,
            means=means | later,
            drawn={"given_children": children, "given_outcomes": outcomes},
        )
        for name, fault in run.suspects(done).items():
            if not isinstance(process := self._reduced.processes[name], Spell):
                with located(f"[process.{name}]"):
                    run.check(name, find_segments(process, with_lapses(self._reduced, run.lives))[0], fault)
        if self._refuses and any(own.now["too_many_births"][0] for own in done):
            raise InputError(
                f"With these parameters some women have over {_REFUSED_DELIVERIES} deliveries. Estimates must be on "
                "the log scale, and the hazard must be low just after a birth."
            )
        if self._refuses and any(own.now["too_many_changes"][0] for own in done):
            raise InputError(
                f"With these parameters some women change state {_REFUSED_CHANGES:,} times or more. Estimates must "
                "be on the log scale."
            )
        warn_of_clipping(self.model.of_type(Transition), done, len(women))
        return run

    def _summed_effects(self, sets: Sequence[Parameters], used: Effects, size: int) -> Effects:
        """Those of the processes that have another's ``log_hazard``, and so a multiple of its effect."""
        found: Effects = {}
        for name, process in self.model.processes.items():
            for other, variable in process.log_hazards.items():
                summed, weights = (
                    self._reduced.processes[name].effect,
                    [own.value(name, variable) for own in sets],
                )
                added = np.repeat(weights, size) * used[self.model.processes[other].effect]
                found[summed] = found.get(summed, used[process.effect]) + added
        return found

    def _encoded(self, parameters: Parameters) -> Program:
        with self._lock:
            if self._program is None or self._program.form != parameters.form:
                self._program = Program(self._reduced, self._nursery, self._moves, self._yearly, parameters)
                self._given["given_changes"], woman = self._program.given_changes(self._women["known"])
                set_ranges(self._women, "change", woman)
            return self._program

    def _start(self, women: np.ndarray) -> Histories:
        """Copies of these women, without children."""
        real = self._nursery.real.histories
        histories = repeated(replace(real, births=real.births.iloc[:0]), women)
        return replace(histories, women=histories.women.assign(end_date=self._women["end"][women]))

    def _copies(self, start: Histories, women: np.ndarray) -> Lives:
        """The same as lives, with their real children if an outcome that is drawn first counts those."""
        real = self._nursery.real
        counts = any(real.varying_names(own) for own in self._own.processes.values())
        lives = Lives.of(repeated(real.histories, women) if counts else start)
        return replace(lives, observed_to=real.end[women], from_years=real.from_years)

    def _lives(
        self,
        program: Program,
        women: np.ndarray,
        histories: Histories,
        children: np.ndarray,
        outcomes: np.ndarray,
        changes: np.ndarray,
    ) -> Lives:
        nursery, real = self._nursery, self._nursery.real
        drawn = {}
        for column, (name, states) in enumerate(program.sources.states.items()):
            if name in self._moves:
                own = changes[changes["column"] == column]
                drawn[name] = own["life"], own["date"], as_column(own["value"], states.values)
        columns = {
            name: values[children["donor"]]
            for name, values in nursery.pool.items()
            if name not in nursery.outcomes
        }
        columns |= {
            name: as_column(own, nursery.pool[name])
            for name, own in zip(nursery.outcomes, outcomes.T, strict=True)
        }
        age = children["age"].copy()
        return replace(
            Lives.of(replace(histories, changes=changes_table(histories, drawn))),
            mother=children["life"].copy(),
            child_born=children["born"].copy(),
            child_end=children["end"].copy(),
            death_date=np.where(np.isfinite(children["died"]) & np.isnan(age), children["died"], np.nan),
            death_age_min=age,
            death_age_max=age,
            of_children={name: columns[name] for name in nursery.pool},
            observed_to=real.end[women],
            precision=None,
            from_years=real.from_years,
        )


def _joined(tables: list[np.ndarray]) -> np.ndarray:
    """NumPy would join records field by field, which is several times slower than by their bytes."""
    if not tables[0].dtype.names:
        return np.concatenate(tables)
    return np.concatenate([own.view(np.uint8) for own in tables]).view(tables[0].dtype)


def passes(draws: int, lives: int) -> list[np.ndarray]:
    """The positions of the draws to simulate together, where each has this many lives."""
    return np.array_split(np.arange(draws), min(-(-draws * lives // _AT_ONCE), draws))
