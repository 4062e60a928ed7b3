"""What the processes of a model have in common: who is at risk, and by which formula. ``types/`` has each type."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Mapping
from datetime import date
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, field_validator, model_validator

from bayesfert.errors import InputError
from bayesfert.expressions import Expression, columns_behind, group_mean, life_term, parse_python
from bayesfert.life_terms import FUTURE, MOMENTS, Count, LogHazard, Moment, label_of
from bayesfert.naming import capital, plain
from bayesfert.punctuation import plain_punctuation
from bayesfert.specification.families import FAMILIES
from bayesfert.specification.family import Family
from bayesfert.specification.formula import Factor, Formula, Term, parse_formula
from bayesfert.specification.record import Name, Record
from bayesfert.years import DAYS_PER_YEAR

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
Age = Annotated[float, Field(ge=0, le=120, strict=True)]
Values = str | float | tuple[str | float, ...]
if TYPE_CHECKING:
    EventFamily = str
    OutcomeFamily = str
else:
    EventFamily = Literal[*(name for name, family in FAMILIES.items() if family.for_events)]
    OutcomeFamily = Literal[*(name for name, family in FAMILIES.items() if family.for_outcomes)]

_BORN, _END, _CHILD_BORN = _ALL_DATES = ("women.birth_date", "women.end_date", "births.birth_date")
_DATES_BEHIND = {
    **dict.fromkeys(("order", "birth_year", "year", "interval", "first_born", "multiple"), (_CHILD_BORN,)),
    **dict.fromkeys(("mother_age", "age_at_first_birth"), (_BORN, _CHILD_BORN)),
    **{"cohort": (_BORN,), "years_ago": (_END, _CHILD_BORN), "age": (_BORN, _END)},
}


def _rising(age: tuple[float, float]) -> tuple[float, float]:
    if age[0] >= age[1]:
        raise InputError("Give the lower age first, as in [15, 50].")
    return age


Ages = Annotated[tuple[Age, Age], AfterValidator(_rising)]


def labels_of(values: Values | None) -> tuple[str, ...]:
    return tuple(map(label_of, values if isinstance(values, tuple) else () if values is None else (values,)))


class Process(Record):
    """What all processes have in common.

    Two things about a process depend on the data, and are settled by :meth:`bound`: which new built-in names
    the data have columns for, and which variables have a term ``missing(...)``.
    """

    #: The table whose rows are its spells or, for ``women``, have them.
    table: ClassVar[str]
    #: The tables that it needs.
    tables: ClassVar[tuple[str, ...]] = ("women", "births")
    #: What it explains, in the plural.
    explains: ClassVar[str]
    #: The variables that its type supplies: those that run with time, and the others.
    own_clocks: ClassVar[tuple[str, ...]]
    own_variables: ClassVar[tuple[str, ...]]
    #: Those that give way to a column of the same name, which users' formulas may mean by it.
    yielding: ClassVar[tuple[str, ...]] = ("years_ago",)
    #: Whether it is measured once, and waits for no event.
    measured: ClassVar[bool] = False

    type: str
    family: str
    formula: str = "1"
    #: It may be given as a list of two. In a model, this is the woman's, and ``group_effect`` is her group's.
    effect: Name | None = None
    group_effect: Name | None = None
    loading: str | None = None
    where: str | None = None
    missing: Literal["refuse", "skip", "group"] = "refuse"
    #: What tables and the report call it.
    title: str | None = None

    _taken: tuple[str, ...] | None = PrivateAttr(None)
    _grouped: tuple[str, ...] | None = PrivateAttr(None)
    _borrowed: tuple[Term, ...] = PrivateAttr(())

    @model_validator(mode="before")
    @classmethod
    def _listed(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(names := keys.get("effect"), list | tuple):
            return keys
        if len(names) > 2 or (len(names) == 2 and names[0] == names[1]):
            raise InputError(
                "A process has at most one effect of each level: the woman's and her group's, as in "
                'effect = ["frailty", "local_frailty"].'
            )
        return keys | dict(zip(("effect", "group_effect"), (*names, None, None), strict=False))

    @field_validator("formula", "loading", "stayers", check_fields=False)
    @classmethod
    def _readable(cls, text: str | None) -> str | None:
        if text is not None:
            parse_formula(text := plain_punctuation(text))
        return (
            text and re.sub(r"""(`[^`]*`|'[^']*'|"[^"]*")|\s+""", lambda match: match[1] or " ", text).strip()
        )

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.loading is not None and self.loaded is None:
            raise InputError("A loading is the weight of an effect: name one with 'effect'.")
        for key, formula in self.formulas.items():
            for kind, simple in {"smooth": "steps", "pooled": "C", "offset": "I"}.items():
                if key != "formula" and any(factor.kind == kind for factor in formula.factors):
                    raise InputError(f"{key} cannot hold {kind}(...). Use {simple}(...).")
        if (where := self.condition) is not None and not where.variables:
            raise InputError('\'where\' compares variables, as in "years_ago < 10" or "parity >= 1".')
        self._check_clocks(set(self.clocks) - set(self.yielding))
        return self

    def _check_clocks(self, clocks: set[str]) -> None:
        for key, formula in self.formulas.items():
            running = ", ".join(sorted(formula.variables & clocks))
            if running and key != "formula":
                raise InputError(f"{key} cannot depend on a running clock ({running}).")
            if running and self.distribution.log_time:
                raise InputError(
                    f"A {self.family} duration has its own shape in time, so its formula cannot hold a running "
                    f"clock ({running}). Use a value that is fixed at the start, such as age_at_last_birth."
                )
        for gap in self.condition.gaps(clocks) if self.condition and self.table != "births" else ():
            if gap.degree(clocks) > 1:
                raise InputError(
                    f"'where' would change at moments that it does not list, since {min(gap.variables & clocks)} "
                    'runs with time. Compare the clock itself with a number, as in "age < 30".'
                )

    @property
    def binding(self) -> tuple[Any, ...]:
        """The arguments of :meth:`bound`, or None for one that no data have settled."""
        return self._taken, self._grouped

    def bound(self, taken: Collection[str], grouped: Collection[str] | None = None) -> Self:
        """A copy for data that have the columns ``taken``, and missing values in the variables ``grouped``.

        ``taken`` also names any dates that the data lack. A built-in name that needs those gives way too.
        """
        absent = [name for name in taken if name.startswith(("women.", "births."))]
        unknown = (name for name in (*self.own_clocks, *self.own_variables) if self.dates(name) & {*absent})
        own = tuple(name for name in dict.fromkeys((*self.yielding, *MOMENTS, *unknown)) if name in taken)
        own += tuple(absent)
        return Process._settled(self.copy(), own, None if grouped is None else tuple(grouped))

    def dates(self, variable: str) -> frozenset[str]:
        """The columns of dates, such as ``women.end_date``, behind a built-in variable."""
        return frozenset(_DATES_BEHIND.get(variable, _ALL_DATES))

    def _settled(self, taken: tuple[str, ...] | None, grouped: tuple[str, ...] | None) -> Any:
        self._taken, self._grouped = taken, grouped
        if taken is None:
            return self
        self._check_clocks(set(self.clocks))
        for name in (name for name in FUTURE if name in self.moments):
            hazard = self.formulas["formula"].variables if self.explains == "deaths" else frozenset()
            others = [own.variables for key, own in self.formulas.items() if key != "formula"]
            elsewhere = (self.variables - hazard).union(*others, self.choosing)
            if any(name in columns_behind(own) for own in elsewhere):
                raise InputError(
                    f"{name} looks into the future here. It can stand only in the formula of a child_death, "
                    f"as happened({name}) or since({name}), where it counts from its own moment. Remove it."
                )
        return self

    def copy(self, *, update: Mapping[str, Any] | None = None, **options: Any) -> Self:
        if update and "effect" in update:
            update = {"group_effect": None, **update}
        copy = super().copy(update=update, **options)
        same = not {"formula", "loading", "stayers", "where", "missing"} & set(update or ())
        Process._borrowing(copy, self._borrowed)
        return Process._settled(copy, self._taken, self._grouped if same else None)

    def with_terms(self, terms: tuple[Term, ...]) -> Self:
        """A copy that has these terms in place of its ``log_hazard(...)``."""
        return Process._borrowing(self.copy(), terms)

    def _borrowing(self, terms: tuple[Term, ...]) -> Any:
        self._borrowed = terms
        return self

    def options(self) -> dict[str, Any]:
        # Folders of replications recognise their model by its text, in which these keys come last.
        options = dict(sorted(super().options().items(), key=lambda own: own[0] in ("where", "missing")))
        if self.effect and self.group_effect:
            options["group_effect"] = [options.pop("effect"), self.group_effect]
        return {key.replace("group_effect", "effect"): value for key, value in options.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Process) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(tuple(self.model_dump().values()))

    @property
    def formulas(self) -> dict[str, Formula]:
        """The formulas that the process has, by their keys."""
        texts = {key: getattr(self, key, None) for key in ("formula", "loading", "stayers")}
        formulas = {key: parse_formula(text) for key, text in texts.items() if text is not None}
        for key, own in formulas.items() if self.missing == "group" else ():
            flags = (ast.Name(f"missing({name})") for name in self._grouped or () if name in own.variables)
            terms = (*own.terms, *((Factor("plain", Expression.of(flag)),) for flag in flags))
            formulas[key] = Formula(tuple(dict.fromkeys(terms)))
        if self._borrowed:
            every = formulas["formula"].terms
            kept = (own for own in every if not own or not isinstance(life_term(own[0].name), LogHazard))
            formulas["formula"] = Formula((*kept, *self._borrowed))
        return formulas

    @property
    def log_hazards(self) -> dict[str, str]:
        """The processes whose log hazards it names, each with that variable."""
        return {
            own.process: name for name in sorted(self.inputs) if isinstance(own := life_term(name), LogHazard)
        }

    @property
    def condition(self) -> Expression | None:
        """The comparison that chooses who is at risk when, if any."""
        return None if self.where is None else _condition(self.where)

    @property
    def variables(self) -> frozenset[str]:
        """Those of its formulas."""
        return frozenset().union(*(formula.variables for formula in self.formulas.values()))

    @property
    def choosing(self) -> frozenset[str]:
        """Those of ``where``."""
        return self.condition.variables if self.condition else frozenset()

    @property
    def inputs(self) -> frozenset[str]:
        return self.variables | self.choosing

    @property
    def clocks(self) -> tuple[str, ...]:
        """Its variables that run with time. ``years_ago`` runs backwards."""
        since = (name for name in self.inputs if isinstance(own := life_term(name), Moment) and own.running)
        return (*(name for name in self.own_clocks if name not in (self._taken or ())), *sorted(since))

    @property
    def built_in(self) -> tuple[str, ...]:
        """The other variables that its type supplies."""
        return tuple(name for name in self.own_variables if name not in (self._taken or ()))

    @property
    def moments(self) -> frozenset[str]:
        """The built-in moments, such as ``last_birth``, that its terms count from."""
        named = {term.x for term in map(life_term, self.inputs) if isinstance(term, Moment)}
        return frozenset(named & set(MOMENTS) - set(self._taken or ()))

    @property
    def sees_deaths(self) -> bool:
        """Whether children's deaths are behind one of its variables."""
        counts = any(isinstance(own, Count) and own.alive is not None for own in map(life_term, self.inputs))
        flags = self.inputs & {"last_child_dead", "previous_child_dead"} & set(self.built_in)
        return counts or bool(flags) or "last_child_death" in self.moments

    @property
    def columns(self) -> frozenset[str]:
        """What it needs from the user's data."""
        supplied = {*self.clocks, *self.built_in}
        derived = {name for name in self.inputs if life_term(name) or group_mean(name)}
        behind = {column for name in derived for column in columns_behind(name)}
        return frozenset(self.inputs - derived - supplied | behind - self.moments)

    @property
    def effects(self) -> tuple[str, ...]:
        """The woman's: its own, and that of its stayers."""
        return tuple(dict.fromkeys(filter(None, (self.effect, getattr(self, "stayers_effect", None)))))

    @property
    def loaded(self) -> str | None:
        """The effect that gives its loading a scale: the woman's, or else her group's. The loading multiplies both."""
        return self.effect or self.group_effect

    @property
    def has_memory(self) -> bool:
        """Whether the past says something about the future that the covariates do not."""
        return self.loaded is not None or "stayers" in self.formulas

    @property
    def distribution(self) -> Family:
        """The object that ``family`` names."""
        return FAMILIES[self.family]

    @property
    def continuous(self) -> bool:
        return self.distribution.continuous

    def groups_missing(self, name: str) -> bool:
        """Whether this variable, if it is text, gains the group ``missing``.

        Text that is only compared has no groups, so it gets the term ``missing(...)`` as a number does.
        """
        alone = any(factor.name == name for own in self.formulas.values() for factor in own.factors)
        return self.missing == "group" and alone and f"missing({name})" not in self.variables

    def called(self, name: str) -> str:
        """Its title or, without one, its name in the model as words."""
        return self.title or capital(plain(name))

    def overlaps(self, other: Self) -> bool:
        """Whether another process of its type covers some of the same events, but for their ``where``."""
        return True


@lru_cache(maxsize=256)
def _condition(text: str) -> Expression:
    return Expression.of(parse_python(" ".join(plain_punctuation(text).splitlines())))


class EventProcess(Process):
    """A process that waits for an event, in continuous time or in steps."""

    family: EventFamily = "hazard"
    step: Positive = 1.0
    stayers: str | None = None
    stayers_effect: Name | None = None

    @model_validator(mode="after")
    def _check_step(self) -> Self:
        if self.continuous and self.step != 1:
            raise InputError(
                '\'step\' is for discrete time: add family = "logit" or "cloglog", or remove it.'
            )
        if self.step < 1 / 366:
            raise InputError("'step' is in years, and must be at least a day.")
        if self.stayers_effect and self.stayers is None:
            raise InputError('stayers_effect is an effect in the log-odds of staying. Add stayers = "1".')
        return self


class DatedProcess(EventProcess):
    """One whose spells have dates."""

    before: Annotated[float, Field(ge=1000, le=3000, strict=True)] | None = None

    @field_validator("before", mode="before")
    @classmethod
    def _as_year(cls, before: Any) -> Any:
        if isinstance(before, date):
            return 1970 + (before.toordinal() - date(1970, 1, 1).toordinal()) / DAYS_PER_YEAR
        return before

    def last_date(self, whole_years: bool) -> float:
        """``before``, or infinity. 1 January can be some hours short of a whole year, which would lose that year."""
        if self.before is None:
            return math.inf
        new_year = whole_years and abs(self.before - round(self.before)) * DAYS_PER_YEAR < 1
        return round(self.before) if new_year else self.before


class ChildProcess(Process):
    """One with a spell for each child."""

    table = "births"
    own_clocks = ("child_age", "year")
    own_variables = (
        *("order", "cohort", "mother_age", "birth_year", "interval", "years_ago"),
        *("first_born", "multiple", "previous_child_dead", "age_at_first_birth"),
    )
    yielding = ("age_at_first_birth", "years_ago")

    @model_validator(mode="after")
    def _check_where(self) -> Self:
        if "child_age" in self.choosing:
            raise InputError(
                "'where' chooses children as at their birth, so it cannot use child_age. For a band of ages, "
                "write age = [1/12, 1]."
            )
        return self
