"""The loads of a round in exact fractions, without moving bytes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from srds.coding.delivery.checking import check_plan
from srds.coding.model.demand import Demand, File, Request, build_demand
from srds.coding.model.placement import Placement
from srds.coding.model.plan import Loads, Plan
from srds.coding.schemes import Scheme, deliver
from srds.common.model.settings import Settings


@dataclass(frozen=True)
class Analysis:
    """A planned round. A load is a link's payload over the largest file asked for.

    `average_load` is set if a mean over random demands was asked for, with its standard error.
    """

    placement: Placement
    demand: Demand
    plan: Plan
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
            (*amounts.in_link_order(), *(amounts.uploads[link] for link in network.upload_links)),
            strict=True,
        )
        return {link: Fraction(amount) / self.largest_file for link, amount in links}

    @cached_property
    def _amounts(self) -> Loads:
        return self.plan.loads(self.demand.network)

    @property
    def time(self) -> float:
        """When the last server link or uplink is done. In a time of 1, the fastest server link
        carries the largest file asked for."""
        network = self.demand.network
        return self._amounts.seconds(network, self.largest_file) * max(network.server_rates)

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
        """False if a linear program, or the pricing of uploads, had a part in the loads."""
        return not (self.plan.solved or self.placement.solved)

    @property
    def notes(self) -> list[str]:
        return [note for note in (self.placement.note, self.plan.note) if note]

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
