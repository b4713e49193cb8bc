"""A scheme by its name, and a planner or a placement of one's own by `FILE.py:FUNCTION`."""

import inspect
import runpy
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from numbers import Integral
from pathlib import Path
from typing import Any

from srds.coding.delivery.checking import PlanError
from srds.coding.model.demand import Demand
from srds.coding.model.plan import Message, Plan, Spread, Term
from srds.coding.schemes import Planner, Scheme, scheme_named
from srds.common.model.errors import InputError
from srds.common.model.settings import PLACEMENTS, Settings
from srds.common.model.text import quoted
from srds.scenarios.own_placement import own_placement, takes

OwnFunctions = Mapping[str, Callable[..., Any]]
"""Functions that were given to the API, by the names that stand for them in the settings."""


def scheme_for(settings: Settings, given: OwnFunctions | None = None) -> Scheme:
    """The scheme of these settings, with their placement if that is of one's own."""
    given = given or {}
    planner = given.get(settings.scheme)
    scheme = scheme_of(planner) if planner else find_scheme(settings.scheme)
    if settings.placement in PLACEMENTS:
        return scheme
    function = given.get(settings.placement) or _load(settings.placement, "placement")
    return replace(scheme, own_placement=partial(own_placement, function))


@cache
def find_scheme(name: str) -> Scheme:
    own = ":" in name or name.endswith(".py")
    return scheme_of(_load(name, "planner")) if own else scheme_named(name)


@cache
def _load(name: str, kind: str) -> Callable[..., Any]:
    file, _, function = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"name the {kind}'s function too, as in {quoted(f'{name}:FUNCTION')}")
    if not Path(file).is_file():
        raise InputError(f"the {kind}'s file {quoted(file)} does not exist")
    found: Callable[..., Any] | None = runpy.run_path(file, run_name="srds_planner").get(function)
    if not callable(found):
        raise InputError(f"{quoted(file)} has no function {quoted(function)}")
    return found


def scheme_of(planner: Planner) -> Scheme:
    """The scheme of a planner that may be wrong in any way."""
    return Scheme(partial(_well_formed, planner), checked=True, chooses_sources=True)


def _well_formed(planner: Planner, demand: Demand) -> Plan | list[Message | Spread]:
    """Name a slip of type here, or it would end as a traceback from deep inside srds."""
    if not takes(planner, demand):
        raise PlanError("a planner must take one argument: demand")
    made: object = planner(demand)
    if isinstance(made, Plan):
        return made
    if not isinstance(made, Iterable) or isinstance(made, Message):
        raise PlanError(f"a planner must return or yield Messages, not one {type(made).__name__}")
    messages = list(made)
    for number, message in enumerate(messages, 1):
        if fault := _fault_of(message):
            raise PlanError(f"message {number} of the plan: {fault}")
    return messages


def _fault_of(message: object) -> str:
    if isinstance(message, Spread):
        return ""
    if not isinstance(message, Message):
        return f"it must be a Message, not a {type(message).__name__}"
    relay: object = message.relay
    terms: object = message.terms
    source: object = message.source
    if not isinstance(relay, Integral):
        return f"its relay must be a number from 0, not {relay!r}"
    if not isinstance(source, Integral | None):
        return f"its source must be a user's number or None, not {source!r}"
    if not isinstance(terms, Collection) or not all(isinstance(term, Term) for term in terms):
        return "its terms must be a tuple of Terms, such as (want.term(span),)"
    return ""


def name_of(function: Callable[..., Any], kind: str) -> str:
    """The name under which the server's process can load this planner or placement."""
    file = inspect.getsourcefile(function) if inspect.isfunction(function) else None
    if not file or not Path(file).is_file() or not function.__qualname__.isidentifier():
        raise InputError(
            f"to run on real processes, a {kind} must be a top-level function in a file"
        )
    return f"{Path(file).resolve()}:{function.__qualname__}"
