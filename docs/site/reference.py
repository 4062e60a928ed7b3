"""Fill the page ``reference.md`` from the docstrings of the public names, and from the commands' help."""

import ast
import inspect
import re
import sys
from importlib import import_module

from pydantic import BaseModel
from sphinx.util import logging
from typer.main import get_command

import bayesfert as bf
from bayesfert.cli import app as commands

#: The heading for the names that come from each part of the package.
TOPICS = {
    "histories": "Data",
    "model": "Models and fits",
    "specification": "Parts of a model",
    "presentation": "Tables and plots",
    "predictions": "Predictions",
    "checks": "Checks",
    **dict.fromkeys(("comparisons", "siblings"), "Comparisons"),
    **dict.fromkeys(("results", "studies"), "Many fits"),
    "datasets": "Data sets, in `bf.datasets`",
    "cohort": "Cohort projections, in `bf.cohort`",
    "errors": "Errors and warnings",
}
FIRST = (bf.read_histories, bf.Model, bf.table, bf.predict, bf.check_posterior, bf.cohort.project)
#: Members that serve the package's own stages, and are no promise to users.
INTERNAL = {
    "Model": {"of_type", "reduced", "simultaneous", "with_bindings"},
    "Fit": {"from_posterior", "groups"},
    "Histories": {"check_dates", "mother", "owners", "undated", "where", "without"}
    | {"cautions", "event_codes", "lacking", "no_deaths", "precision"},
    "Batch": {"fault_lines"},
    "Replications": {"failure_lines"},
}


def _public():
    """Each public function and class, by the name that a user types."""
    return {
        f"{module.__name__}.{name}": thing
        for module in (bf, bf.cohort, bf.datasets)
        for name in module.__all__
        if callable(thing := getattr(module, name))
    }


def _members(thing):
    if not inspect.isclass(thing) or issubclass(thing, BaseModel):
        return {}
    return {
        name: getattr(thing, name)
        for base in thing.__mro__
        if base.__module__.startswith("bayesfert")
        for name, member in vars(base).items()
        if not name.startswith("_") and name not in INTERNAL.get(thing.__name__, ())
        if inspect.isroutine(member) or isinstance(member, property)
    }


def _returned(function):
    """The package's own classes that a function returns. Its module may import them for type checkers alone."""
    module = sys.modules[function.__module__]
    imports = (
        node for node in ast.walk(ast.parse(inspect.getsource(module))) if type(node) is ast.ImportFrom
    )
    homes = {alias.name: node.module for node in imports for alias in node.names}
    for name in re.findall(r"\w+", str(function.__annotations__.get("return"))):
        home = homes.get(name, module.__name__)
        found = getattr(import_module(home), name, None) if home.startswith("bayesfert") else None
        if inspect.isclass(found):
            yield found


def _entry(name, thing):
    members = _members(thing)
    for label, own in {name: thing, **{f"{name}.{key}": one for key, one in members.items()}}.items():
        if not own.__doc__:
            logging.getLogger(__name__).warning(f"{label} is in the reference, but has no docstring.")
    module, _, short = name.rpartition(".")
    if inspect.isclass(thing) and thing is not bf.Model:
        # The other classes are results, or list their keys in their docstrings.
        short += "()"
    kind = "autoclass" if inspect.isclass(thing) else "autofunction"
    lines = [f".. currentmodule:: {module}", "", f".. {kind}:: {short}"]
    for key, member in sorted(members.items(), key=lambda item: not callable(item[1])):
        lines += ["", f"   .. auto{'method' if callable(member) else 'property'}:: {key}"]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def _python():
    public = _public()
    topics, seen = {topic: [] for topic in TOPICS.values()}, list(public.values())
    for name, thing in sorted(public.items(), key=lambda item: item[1] not in FIRST):
        entries = topics[TOPICS[thing.__module__.split(".")[1]]]
        entries.append(_entry(name, thing))
        for function in filter(inspect.isfunction, (thing, *_members(thing).values())):
            for result in (own for own in _returned(function) if own not in seen):
                seen.append(result)
                entries.append(_entry(f"{result.__module__}.{result.__name__}", result))
    return "\n\n".join(f"## {topic}\n\n" + "\n\n".join(entries) for topic, entries in topics.items())


def _commands():
    parts = ["## Commands"]
    for name, command in get_command(commands).commands.items():
        context = command.context_class(command, info_name=f"bayesfert {name}", terminal_width=100)
        parts.append(f"### bayesfert {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(parts)


def _fill(_app, name, source):
    if name == "docs/reference":
        source[0] += f"\n{_python()}\n\n{_commands()}\n"


def _hide_internal_attributes(_app, _kind, name, _thing, _options, lines):
    if hidden := INTERNAL.get(name.rpartition(".")[2]):
        entry = rf"^({'|'.join(hidden)})\n( +.*\n)+"
        lines[:] = re.sub(entry, "", "\n".join([*lines, ""]), flags=re.MULTILINE).splitlines()


def _mend_dashes(_app, name, _template, context, _tree):
    # Sphinx writes two hyphens after an argument. Its own cure, smart quotes, would spoil the commands' flags.
    if name == "docs/reference":
        context["body"] = context["body"].replace(" -- ", " &ndash; ")


def setup(app):
    app.connect("html-page-context", _mend_dashes)
    app.connect("source-read", _fill)
    # Before Napoleon, which has the default priority of 500, turns the docstring into Sphinx's markup.
    app.connect("autodoc-process-docstring", _hide_internal_attributes, priority=400)
