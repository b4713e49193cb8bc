"""The loads of a round in exact fractions, without moving bytes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

from srds.coding.delivery.checking import check_plan
from srds.coding.model.demand import Demand, File, Request, build_demand
from srds.coding.model.placement import Placement
from srds.coding.model.plan import Loads, Plan
from srds.coding.schemes import Scheme, deliver
from srds.coding.theory.formulas import quantity_of, time_for
from srds.common.model.settings import Settings


@dataclass(frozen=True)
class Analysis:
    """A planned round. A load is a link's payload over the largest file asked for.

    `wants` has each asking user's file, by name. `worst_case` is true if it is known that no other
    demand needs more. `remarks` are further `notes`. `average_load` is set if a mean over random
    demands was asked for, with its standard error.
    """

    placement: Placement
    demand: Demand
    plan: Plan
    wants: Mapping[str, str] = field(default_factory=dict)
    worst_case: bool = False
    remarks: tuple[str, ...] = ()
    average_load: Fraction | float | None = None
    average_load_error: float | None = None

    @cached_property
    def largest_file(self) -> int:
        """In the units of the plan's lengths."""
        return max((layout.size for layout in self.demand.layouts.values()), default=0) or 1

    @cached_property
    def loads(self) -> dict[tuple[str, str], Fraction]:
        """Each link's load, by (from, to). Links from a user to a relay come last."""
        network, amounts = self.demand.network, self._amounts
        links = zip(
            (*network.named_links, *network.named_upload_links),
            (
                *amounts.in_link_order(network),
                *(amounts.uploads[link] for link in network.upload_links),
            ),
            strict=True,
        )
        return {link: Fraction(amount) / self.largest_file for link, amount in links}

    @cached_property
    def _amounts(self) -> Loads:
        return self.plan.loads(self.demand.network)

    @property
    def cache_shares(self) -> dict[str, Fraction]:
        """The part of every file that each user may cache, by its name."""
        return dict(zip(self.demand.network.users, self.placement.budget.users, strict=True))

    @property
    def time(self) -> float:
        """When the last resource is done. In a time of 1, the fastest server link
        carries the largest file asked for."""
        network = self.demand.network
        return self._amounts.seconds(network, self.largest_file) * max(network.server_rates)

    @property
    def busiest_resource(self) -> str:
        """The link or medium that is done last."""
        network = self.demand.network
        used = zip(self._amounts.on_resources(network), network.resources.table, strict=True)
        times = {str(one): amount / one.bytes_per_s for amount, one in used if one.bytes_per_s}
        return max(times, key=times.__getitem__)

    @property
    def objective(self) -> Fraction | float:
        """What a scheme is judged by: the max link load, or the time where links differ in speed.
        It is a fraction only if it is exact."""
        network = self.demand.network
        if network.has_other_limits:
            return self.time
        figure = self.server_time if network.unequal_rates else self.max_link_load
        return figure if self.exact else float(figure)

    @property
    def server_time(self) -> Fraction:
        """When the last server link is done. On equal links, this is the largest of their loads."""
        return time_for(self.demand.network, self._amounts.server) / self.largest_file

    @property
    def quantity(self) -> str:
        """What `objective` and `average_load` are: "max link load" or "time"."""
        return quantity_of(self.demand.network)

    @property
    def max_link_load(self) -> Fraction:
        return max(self.loads.values())

    @property
    def max_server_link_load(self) -> Fraction:
        return Fraction(max(self._amounts.server)) / self.largest_file

    @property
    def max_user_link_load(self) -> Fraction:
        return Fraction(max(self._amounts.user.values())) / self.largest_file

    @property
    def max_upload_load(self) -> Fraction:
        """The most that one user uploads, over all its relays together."""
        return Fraction(max(self._amounts.uploaded().values(), default=0)) / self.largest_file

    @property
    def exact(self) -> bool:
        """False if a solver, or an iteration that only approaches its limit, gave the loads."""
        return not (self.plan.approximate or self.placement.solved)

    @property
    def notes(self) -> list[str]:
        notes = (self.placement.note, self.plan.note, *self.remarks)
        return [note for note in dict.fromkeys(notes) if note]

    def check(self) -> None:
        """Raise PlanError unless every user can decode its file."""
        check_plan(self.demand, self.plan)


def analyse(
    scheme: Scheme,
    placement: Placement,
    settings: Settings,
    wanted: Mapping[int, int],
    sizes: Sequence[int] | None = None,
) -> Analysis:
    demand = ideal_demand(placement, settings, wanted, sizes)
    return Analysis(placement, demand, deliver(scheme, demand))


def ideal_demand(
    placement: Placement,
    settings: Settings,
    wanted: Mapping[int, int],
    sizes: Sequence[int] | None = None,
) -> Demand:
    """The round in which each user of `wanted` asks for that file.

    Without `sizes` the files are equal and long. Subfiles are not rounded to bytes, except that
    the decentralized placement gives files of known size the blocks that they would really get.
    """
    asked = {file: sizes[file] if sizes else 1 for file in wanted.values()}
    exact = not (sizes and placement.scatter)
    common = math.gcd(*asked.values()) or 1
    layouts = {
        size: placement.ideal_layout(size // common * placement.ideal_granule)
        if exact
        else placement.layout(size)
        for size in set(asked.values())
    }
    files = {file: File(layouts[size]) for file, size in asked.items()}
    requests = [Request(user, file) for user, file in sorted(wanted.items())]
    return build_demand(placement, placement.network, files, requests, settings, exact=exact)
