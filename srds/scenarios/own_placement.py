"""A placement of one's own: check what its function returns, and make a Placement of it."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from numbers import Integral, Rational, Real

import numpy as np

from srds.coding.model.arrays import integers
from srds.coding.model.layout import Segment
from srds.coding.model.placement import Budget, Placement
from srds.coding.placements.centralized import MAX_SUBFILES
from srds.common.model.errors import InputError
from srds.common.model.network import Network
from srds.common.model.settings import Settings
from srds.common.model.text import quoted

PlacementFunction = Callable[[Network, Fraction], Mapping[frozenset[int], Fraction | float]]
"""Gives, for sets of users by their numbers, the part of each file that exactly they cache."""

_Parts = dict[frozenset[int], Fraction]

_SLACK = 1 + Fraction(1, 10**6)  # Floats, such as a solver's, may overshoot a limit by this much.
_GRID = 10**9  # A float that is no simple fraction is rounded down to so many parts of a file.


def own_placement(
    function: PlacementFunction, network: Network, budget: Budget, settings: Settings
) -> Placement:
    """The function is given the share of the users who have no cache size of their own."""
    usual = [share for share, own in zip(budget.users, network.caches, strict=True) if not own]
    share = min(usual or budget.users)
    name = quoted(settings.placement.rpartition(":")[2])
    if not takes(function, network, share):
        raise InputError(f"the placement {name} must take two arguments: network, share")
    made = function(network, share)
    try:
        parts, exact = _parts(made, len(network.users))
        if len(parts) > (limit := settings.max_subfiles or MAX_SUBFILES):
            raise InputError(f"it has {len(parts):,} sets, and --max-subfiles allows {limit:,}")
        slack = 1 if all(isinstance(part, Rational) for part in made.values()) else _SLACK
        fit = _fitting_factor(parts, network, budget, Fraction(slack))
    except InputError as error:
        raise InputError(f"the placement {name}, given the share {share}: {error}") from None
    if not exact or fit < 1:
        rounded = {users: math.floor(part * fit * _GRID) for users, part in parts.items()}
        parts = {users: Fraction(count, _GRID) for users, count in rounded.items()}
    segment = _segment(parts, budget)
    return Placement(network, budget, (segment,), solved=not exact or fit < 1)


def takes(function: Callable[..., object], *arguments: object) -> bool:
    """Asked before a call, since a TypeError from the call may be the function's own."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature to read.
        pass
    return True


def _parts(made: object, users: int) -> tuple[_Parts, bool]:
    """The parts that somebody caches, and whether they are all exact."""
    if not isinstance(made, Mapping):
        raise InputError(
            "it must return a mapping such as {frozenset({0, 1}): 0.25}, "
            f"not a {type(made).__name__}"
        )
    parts, exact = {}, True
    for key, part in made.items():
        if not isinstance(key, frozenset) or not all(isinstance(user, Integral) for user in key):
            raise InputError(f"the key {key!r} must be a frozenset of user numbers")
        holders = frozenset(map(int, key))
        if strangers := sorted(user for user in holders if not 0 <= user < users):
            raise InputError(
                f"the set {_shown(holders)} has user {strangers[0]}, but users are numbered from 0 "
                f"to {users - 1}"
            )
        if isinstance(part, Rational) and int(part.numerator) >= 0:
            parts[holders] = Fraction(int(part.numerator), int(part.denominator))
        elif isinstance(part, Real) and 1 - _SLACK <= float(part) < math.inf:
            number = Fraction(max(float(part), 0))
            simple = number.limit_denominator(10**5)  # Such as 1/15, which no float is.
            is_simple = abs(simple - number) < 1e-15
            parts[holders], exact = simple if is_simple else number, exact and is_simple
        else:
            raise InputError(f"the set {_shown(holders)} has {part!r}, not a number from 0 to 1")
    return {holders: part for holders, part in parts.items() if part}, exact


def _fitting_factor(parts: _Parts, network: Network, budget: Budget, slack: Fraction) -> Fraction:
    """What to scale the parts by so that they fit: 1, or just under it for floats."""
    if (total := sum(parts.values(), Fraction(0))) > slack:
        raise InputError(f"its parts add up to {_number(total)}, which is more than one file")
    factor = 1 / max(total, Fraction(1))
    held = [Fraction(0)] * len(network.users)
    for holders, part in parts.items():
        for user in holders:
            held[user] += part
    for user, (part, room) in enumerate(zip(held, budget.users, strict=True)):
        if part > room * slack:
            raise InputError(
                f"user {user} ({quoted(network.users[user])}) would cache {_number(part)} of each "
                f"file, but its cache has room for {_number(room)}"
            )
        if part > room:
            factor = min(factor, room / part)
    return factor


def _segment(parts: _Parts, budget: Budget) -> Segment:
    """The sets come in a fixed order, so that the same parts always give the same caches."""
    sets = sorted((holders for holders in parts if holders), key=sorted)
    sizes = [parts[holders] for holders in sets]
    if uncached := 1 - sum(sizes, Fraction(0)):
        sets, sizes = [*sets, frozenset()], [*sizes, uncached]
    table = np.zeros((len(sets), len(budget.users)), bool)
    for row, holders in enumerate(sets):
        table[row, list(holders)] = True
    scale = math.lcm(*(size.denominator for size in sizes))
    return Segment(Fraction(1), integers((int(size * scale) for size in sizes), scale), table)


def _shown(users: Collection[int]) -> str:
    return "{" + ", ".join(map(str, sorted(users))) + "}"


def _number(value: Fraction) -> str:
    return str(value) if value.denominator <= 1000 else f"{float(value):.7g}"
