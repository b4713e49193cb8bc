"""The placement that a server gives a tier.

`plan` and `run` refuse a placement that is too large, since they are asked for its loads. A server
must go on: its budgets change with the library, when nobody is there to choose another placement.
"""

import dataclasses

from msgspec.structs import replace

from srds.coding.model.placement import Budget, Placement
from srds.coding.placements.errors import PlacementTooLargeError
from srds.coding.schemes import Scheme, place
from srds.common.model.network import Network
from srds.common.model.settings import Settings

# The most that stripes of the least size can have. Stored caches were cut by this number, and
# another would have them filled again.
_FALLBACK_SUBFILES = 256


def place_tier(scheme: Scheme, network: Network, budget: Budget, settings: Settings) -> Placement:
    """The configured placement, or the grouped one where that is too large.

    The choice follows from the arguments alone, so a server that restarts finds its caches again.
    """
    try:
        return place(scheme, network, budget, settings)
    except PlacementTooLargeError:
        # With one colour, each size of cache needs two subfiles at most. So that many always do.
        limit = max(settings.max_subfiles or _FALLBACK_SUBFILES, 2 * len(set(budget.users)))
        grouped = replace(settings, placement="grouped", max_subfiles=limit)
        return dataclasses.replace(
            place(Scheme(scheme.deliver), network, budget, grouped),
            note=f"the {settings.scheme if scheme.place else settings.placement} placement has too "
            f"many subfiles here, so the caches follow the grouped one, with at most {limit:,}",
        )
