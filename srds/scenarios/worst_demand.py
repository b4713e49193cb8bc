"""The demand of a round in which nobody said who wants what: the one that needs most."""

import time
from collections import Counter
from dataclasses import replace

from srds.coding.theory.analysis import analyse
from srds.common.model.network import Network
from srds.scenarios.patterns import MAX_ROUNDS, Pattern, count_patterns, pattern_rule
from srds.scenarios.scenario import Scenario

_TIE = 1.000_01  # Loads this close differ only by a solver's tolerance.


def with_worst_demand(scenario: Scenario) -> Scenario:
    """For a scenario that was given no requests. Unequal files keep theirs.

    With fewer files than users, some users must want the same file. Which of them do matters to a
    scheme that uses repeats, so every pattern is planned if the limits allow.
    """
    users, files = len(scenario.network.users), len(scenario.files.names)
    if scenario.worst_case or not scenario.files.equal:
        return scenario
    if files == 1 or not scenario.scheme().uses_repeats:
        return replace(scenario, worst_case=True)
    end, first = time.monotonic() + scenario.settings.solver_s, scenario.analyse()
    patterns = count_patterns(pattern_rule(scenario, first.placement), users, files)
    # The plan for a demand also serves one in which two of its groups want the same file.
    rivals = [pattern for pattern in patterns or () if len(set(pattern)) == files]
    rivals.append(_spread(scenario.network, files))
    scheme, settings, sizes = scenario.scheme(), first.demand.settings, scenario.files.sizes
    worst, most = scenario.wanted, first.objective
    while rivals:
        wanted = dict(enumerate(rivals.pop()))
        load = analyse(scheme, first.placement, settings, wanted, sizes).objective
        if load > most * _TIE:
            worst, most = wanted, load
        if time.monotonic() > end:
            break
    if patterns and not rivals:
        return replace(scenario, wanted=worst, worst_case=True)
    limit = "--solver-time allows" if patterns else f"{MAX_ROUNDS}, the limit"
    note = (
        f"{users} users can share {files} files in more ways than {limit}: "
        "the demand is the hardest that was tried, and may not be the worst case"
    )
    return replace(scenario, wanted=worst, notes=(*scenario.notes, note))


def _spread(network: Network, files: int) -> Pattern:
    """Each user takes the file that is rarest on its relays. The slowest users go first."""
    wanted: dict[int, int] = {}
    everywhere, on_relay = Counter[int](), [Counter[int]() for _ in network.relays]
    speeds = [sum(network.speeds[relay] for relay in own) for own in network.relays_of]
    for user in sorted(range(len(speeds)), key=speeds.__getitem__):
        near = sum((on_relay[relay] for relay in network.relays_of[user]), Counter[int]())
        *_, wanted[user] = min((near[file], everywhere[file], file) for file in range(files))
        for tally in (everywhere, *(on_relay[relay] for relay in network.relays_of[user])):
            tally[wanted[user]] += 1
    return tuple(wanted[user] for user in range(len(speeds)))
