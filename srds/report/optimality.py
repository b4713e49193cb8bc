"""How far a load is from the optimum: the bounds that apply to a round, and the verdict."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from srds.coding.model.scatter import MAX_USERS_FOR_LIMIT
from srds.coding.theory import bounds, formulas
from srds.coding.theory.all_cuts import all_cuts_bound
from srds.scenarios.scenario import Files, Scenario

ANY_CACHES = "any caches"
PLAIN_CACHES = "caches of plain bytes"
_TOLERANCE = 1.0005  # For a load that a solver or whole bytes have rounded.

Figure = Fraction | float
"""A max link load, or a time where the server's links differ in speed. A fraction is exact."""


class Bound(NamedTuple):
    """No delivery has a lower figure, if the caches are of the kind that it `assumes`."""

    assumes: str
    load: Figure


def lower_bounds(scenario: Scenario) -> list[Bound]:
    """Those that bind the scenario's scheme. Each assumes more than the one before it."""
    return [Bound(assumes, compute()) for assumes, compute in bounds_to_compute(scenario).items()]


def bounds_to_compute(scenario: Scenario) -> dict[str, Callable[[], Figure]]:
    """The same by what they assume, for a caller that needs only some."""
    budget, sizes = scenario.budget(), scenario.files.sizes
    users, placement = len(scenario.network.users), scenario.settings.placement
    any_caches = _for_library(bounds.any_caches, scenario.files)
    kinds: dict[str, Callable[[], Figure]] = {ANY_CACHES: partial(_by_cuts, scenario, any_caches)}
    if not budget.relay and not scenario.scheme().place:
        kinds[PLAIN_CACHES] = partial(_plain_bound, scenario)
        # Random blocks follow the formula only in the limit of long files.
        in_the_limit = placement == "decentralized" and not sizes and users <= MAX_USERS_FOR_LIMIT
        if len(set(budget.users)) == 1 and (placement == "centralized" or in_the_limit):
            parts = formulas.mixture(users, budget.users[0], decentralized=in_the_limit)
            given = bounds.given_placement(users, parts)
            kinds[of_placement(placement)] = partial(_by_cuts, scenario, given)
    return kinds


def classic_bound(scenario: Scenario) -> Fraction:
    return _by_cuts(scenario, _for_library(bounds.cut_set, scenario.files))


def of_placement(name: str) -> str:
    return f"the {name} placement"


def _for_library(
    bound: Callable[[int], bounds.SharedLinkBound], files: Files
) -> bounds.SharedLinkBound:
    """Of unequal files, only those that a cut's users ask for are sure to be large enough."""
    if files.equal:
        return bound(len(files.names))
    return lambda users, share: bound(users)(users, share)


def _may_differ(scenario: Scenario) -> dict[int, int]:
    """A number for each asking user, the same only for those who must want the same file."""
    return {user: user for user in scenario.wanted} if scenario.worst_case else scenario.wanted


def _by_cuts(scenario: Scenario, bound: bounds.SharedLinkBound) -> Fraction:
    files = scenario.files
    sizes = None if files.equal else files.sizes
    cuts = bounds.Cuts(
        scenario.network, scenario.budget(), _may_differ(scenario), sizes, len(files.names)
    )
    return cuts.least_load(bound)


def _plain_bound(scenario: Scenario) -> Figure:
    alone = _by_cuts(scenario, bounds.plain_caches)
    if not scenario.files.equal:
        return alone
    shares, files = scenario.budget().users, len(scenario.files.names)
    wanted, limit_s = _may_differ(scenario), scenario.settings.solver_s
    return max(alone, all_cuts_bound(scenario.network, shares, wanted, limit_s, files) or alone)


class Gap(NamedTuple):
    """A round's `quantity`, its load or its time, beside the bounds that apply to it.

    With `unequal_files`, every bound also assumes that a cache holds the same share of each file.
    """

    quantity: str
    load: Figure
    bounds: list[Bound]
    unequal_files: bool
    worst_case: bool

    @property
    def best(self) -> Bound:
        """The highest bound, and of equal ones that which assumes least."""
        return max(self.bounds, key=lambda bound: bound.load)

    def ratio(self, bound: Bound) -> float | None:
        """None if the bound is zero and the load is not."""
        if not bound.load:
            return None if self.load else 1.0
        return float(self.load / bound.load)

    def ratio_text(self, bound: Bound) -> str:
        ratio = self.ratio(bound)
        return "" if ratio is None else f"{ratio:.3f}"

    @property
    def _is_exact(self) -> bool:
        return isinstance(self.load, Fraction) and isinstance(self.best.load, Fraction)

    @property
    def optimal(self) -> bool | None:
        """None if the round meets the bound, but another demand may need more."""
        if self.load > self.best.load * (1 if self._is_exact else _TOLERANCE):
            return False
        return self.worst_case or None

    def scope(self, bound: Bound) -> str:
        alike = self.unequal_files and bound.assumes in (ANY_CACHES, PLAIN_CACHES)
        return bound.assumes + " that hold the same share of every file" * alike

    def verdict(self) -> str:
        best, subject = self.best, f"The {self.quantity}"
        scope, within = self.scope(best), "" if self._is_exact else f" within {_TOLERANCE - 1:.2%}"
        if self.optimal:
            return f"{subject} is optimal for {scope}: it meets the lower bound{within}."
        if self.optimal is None:
            return (
                f"{subject} meets the lower bound for {scope}{within}, on these requests. "
                "Others may need more."
            )
        above = f"{self.ratio_text(best)} times" if best.load else "above"
        return f"{subject} is {above} the best lower bound, {float(best.load):.4f} for {scope}."

    def to_json(self) -> dict[str, Any]:
        listed = {
            bound: {
                "assumes": self.scope(bound),
                "load": round(float(bound.load), 6),
                "load_exact": str(bound.load) if isinstance(bound.load, Fraction) else None,
                "ratio": (ratio := self.ratio(bound)) and round(ratio, 6),
            }
            for bound in self.bounds
        }
        return {
            "bounds": list(listed.values()),
            "best_bound": listed[self.best],
            "optimal": self.optimal,
        }


def gap_of(scenario: Scenario, figure: Figure) -> Gap | None:
    """None if more than the server's links has a rate, since every bound knows only those."""
    if scenario.network.has_other_limits:
        return None
    quantity = "time" if scenario.network.judged_by_time else "load"
    unequal_files = len(set(scenario.files.sizes or ())) > 1
    return Gap(quantity, figure, lower_bounds(scenario), unequal_files, scenario.worst_case)


def gap_json(gap: Gap | None) -> dict[str, Any]:
    return gap.to_json() if gap else {"bounds": [], "best_bound": None, "optimal": None}
