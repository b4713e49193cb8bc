"""Demands that must have the same load are one pattern, which needs planning only once."""

from collections import Counter
from collections.abc import Callable

from srds.coding.model.placement import Placement
from srds.scenarios.scenario import Scenario

# The most rounds that are planned for one figure. Six users have 203 patterns.
MAX_ROUNDS = 250

Pattern = tuple[int, ...]
"""The file of each user who asks."""
PatternRule = Callable[[Pattern], Pattern]


def pattern_rule(scenario: Scenario, placement: Placement) -> PatternRule:
    """The function from a demand to its pattern: one demand that stands for all of that load."""
    if len(set(scenario.files.sizes or ())) > 1:
        return each_demand
    if not scenario.scheme().uses_repeats:
        return any_demand
    network, settings = scenario.network, scenario.settings
    users_alike = (
        len(network.relays) == len(set(placement.budget.users)) == 1
        and not (network.has_other_limits or placement.solved or placement.colours)
        and settings.placement == "centralized"
        and ":" not in settings.scheme
    )
    return _how_many_share if users_alike else _who_shares


def count_patterns(rule: PatternRule, users: int, files: int) -> Counter[Pattern] | None:
    """For equal files: each pattern, and in how many ways the users can form its groups, who each
    want one file. None if there are too many patterns."""
    ways: Counter[Pattern] = Counter({(): 1})
    for _ in range(users):  # Each further user joins a group or starts one.
        before, ways = ways, Counter()
        for pattern, count in before.items():
            for file in range(min(len(set(pattern)) + 1, files)):
                ways[rule((*pattern, file))] += count
        if len(ways) > MAX_ROUNDS:
            return None
    return ways


def group_sizes(files: Pattern) -> tuple[int, ...]:
    """How many users want each file that is wanted, from the most down."""
    return tuple(sorted(Counter(files).values(), reverse=True))


def each_demand(files: Pattern) -> Pattern:
    return files


def any_demand(files: Pattern) -> Pattern:
    return (0,) * len(files)


def _who_shares(files: Pattern) -> Pattern:
    """Equal files are renumbered as they first appear."""
    numbers: dict[int, int] = {}
    return tuple(numbers.setdefault(file, len(numbers)) for file in files)


def _how_many_share(files: Pattern) -> Pattern:
    """Where users are alike too, the largest group comes first."""
    return tuple(file for file, group in enumerate(group_sizes(files)) for _ in range(group))
