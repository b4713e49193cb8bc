"""How far a load is from the optimum: the bounds that apply to a round, and the verdict."""

from fractions import Fraction
from typing import Any, NamedTuple

from srds.coding.placements.decentralized import MAX_USERS_FOR_LIMIT
from srds.coding.theory import bounds, formulas
from srds.coding.theory.all_cuts import all_cuts_bound
from srds.scenarios.scenario import Scenario

ANY_CACHES = "any caches"
PLAIN_CACHES = "caches of plain bytes"
_TOLERANCE = 1.0005  # For a load that a solver or whole bytes have rounded.


class Bound(NamedTuple):
    """No delivery has a lower max link load, if the caches are of the kind that it `assumes`."""

    assumes: str
    load: Fraction


def lower_bounds(scenario: Scenario) -> list[Bound]:
    """Those that bind the scenario's scheme. Each assumes more than the one before it."""
    network, budget, sizes = scenario.network, scenario.budget(), scenario.files.sizes
    users, placement = len(network.users), scenario.settings.placement
    kinds = {ANY_CACHES: bounds.any_caches(len(scenario.files.names))}
    if not budget.relay and not scenario.scheme().place:
        kinds[PLAIN_CACHES] = bounds.plain_caches
        # Random blocks follow the formula only in the limit of long files.
        in_the_limit = placement == "decentralized" and not sizes and users <= MAX_USERS_FOR_LIMIT
        if len(set(budget.users)) == 1 and (placement == "centralized" or in_the_limit):
            parts = formulas.mixture(users, budget.users[0], decentralized=in_the_limit)
            kinds[of_placement(placement)] = bounds.given_placement(users, parts)
    cuts = bounds.Cuts(network, budget, scenario.wanted, sizes)
    loads = {assumes: cuts.least_load(bound) for assumes, bound in kinds.items()}
    if PLAIN_CACHES in loads and len(set(sizes or [1])) == 1 and all(sizes or ()):
        joint = all_cuts_bound(network, budget.users, scenario.wanted, scenario.settings.solver_s)
        loads[PLAIN_CACHES] = max(loads[PLAIN_CACHES], joint or Fraction(0))
    return [Bound(assumes, load) for assumes, load in loads.items()]


def of_placement(name: str) -> str:
    return f"the {name} placement"


class Gap(NamedTuple):
    """A max link load beside the bounds that apply to it. The load is a fraction if it is exact.

    With `unequal_files`, every bound also assumes that a cache holds the same share of each file.
    """

    load: Fraction | float
    bounds: list[Bound]
    unequal_files: bool

    @classmethod
    def of(cls, scenario: Scenario, load: Fraction | float) -> "Gap":
        return cls(load, lower_bounds(scenario), len(set(scenario.files.sizes or ())) > 1)

    @property
    def best(self) -> Bound:
        """The highest bound, and of equal ones that which assumes least."""
        return max(self.bounds, key=lambda bound: bound.load)

    def ratio(self, bound: Bound) -> float:
        # A bound is zero only if no user lacks anything.
        return float(self.load / bound.load) if bound.load else 1.0

    @property
    def optimal(self) -> bool:
        if isinstance(self.load, Fraction):
            return self.load == self.best.load
        return self.ratio(self.best) <= _TOLERANCE

    def scope(self, bound: Bound) -> str:
        alike = self.unequal_files and bound.assumes in (ANY_CACHES, PLAIN_CACHES)
        return bound.assumes + " that hold the same share of every file" * alike

    def verdict(self) -> str:
        best = self.best
        if self.optimal:
            return f"The load is optimal for {self.scope(best)}: it meets the lower bound."
        return (
            f"The load is {self.ratio(best):.3f} times the best lower bound, "
            f"{float(best.load):.4f} for {self.scope(best)}."
        )

    def to_json(self) -> dict[str, Any]:
        listed = {
            bound: {
                "assumes": self.scope(bound),
                "load": round(float(bound.load), 6),
                "load_exact": str(bound.load),
                "ratio": round(self.ratio(bound), 6),
            }
            for bound in self.bounds
        }
        return {
            "bounds": list(listed.values()),
            "best_bound": listed[self.best],
            "optimal": self.optimal,
        }


def gap_of(scenario: Scenario, load: Fraction | float) -> Gap | None:
    """None for a round with uploads, since every bound assumes one-way links."""
    return None if scenario.network.upload_links else Gap.of(scenario, load)


def gap_json(gap: Gap | None) -> dict[str, Any]:
    return gap.to_json() if gap else {"bounds": [], "best_bound": None, "optimal": None}
