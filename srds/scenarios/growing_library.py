"""The library of a service, as it is before the start. Unlike that of one round, it may grow."""

from srds.coding.model.placement import Budget, Placement
from srds.coding.schemes import budget_for
from srds.coding.tiers.placing import place_tier
from srds.common.model.errors import InputError
from srds.common.model.units import CacheSize
from srds.scenarios.scenario import Scenario


class GrowingScenario(Scenario):
    def budget(self) -> Budget:
        """A cache in bytes may be larger than the library. A plain number that is larger is
        more likely to lack its unit."""
        network, settings, count = self.network, self.settings, len(self.files.names)
        for text in filter(None, (settings.cache, settings.relay_cache, *network.caches)):
            if (size := CacheSize.parse(text)).unit == "files" and size.amount > count:
                raise InputError(
                    f"a cache of {text} files is larger than the library ({count} files): "
                    f"for a size in bytes, write {text}GB"
                )
        return budget_for(network, settings, count, sum(self.files.sizes or ()), clamp=True)

    def place(self) -> Placement:
        return place_tier(self.scheme(), self.network, self.budget(), self.settings)

    def check(self) -> None:
        """Unlike a measurement, a service can send a round that is too large by another scheme."""
        self.budget()
        if not (self.scheme().slow_to_place and self.settings.placement == "centralized"):
            self.place()
