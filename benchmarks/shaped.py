"""Download time over shaped server links, with CURVE on."""

from dataclasses import replace

from benchmarks.namespaces import Namespaces, needs_namespaces
from benchmarks.nginx import download_seconds
from benchmarks.rounds import MIB, Row, filled, scenario_in
from srds import Network


def _srds(folder, spaces, scenario, scheme, megabits):
    """Caches are filled off-peak, before the links are shaped."""
    chosen = scenario.with_settings(scheme=scheme)
    with filled(folder, chosen, spaces.launcher) as (one, _), spaces.shaped(megabits):
        result = one.deliver()
    times = result.seconds
    detail = (
        f"{one.waited_s:.2f} s, of which planning {times['planning']:.2f}; "
        f"load {result.max_server_link_load:.4f}; placed in {times['placement']:.1f} s"
    )
    return one.waited_s, result, detail


def _against_nginx(folder, scenario, megabits, speedups):
    with Namespaces(scenario.network) as spaces:
        rates = [megabits] * len(scenario.network.relays)
        with spaces.shaped(rates):
            nginx_s = download_seconds(folder, spaces, scenario)
        yield Row("nginx and curl, seconds", nginx_s)
        waits_s = {}
        for scheme, speedup in speedups.items():
            waited_s, result, detail = _srds(folder, spaces, scenario, scheme, rates)
            waits_s[scheme] = waited_s
            yield Row(
                f"{scheme}: times faster than nginx",
                nginx_s / waited_s,
                detail,
                at_least=speedup,
            )
            busiest = max(result.links[: len(rates)], key=lambda link: link.payload_bytes)
            with spaces.shaped(rates):
                bytes_per_s = spaces.throughput(busiest.to, 2)
            yield Row(
                f"{scheme}: delivery over payload / TCP throughput",
                result.seconds["delivery"] * bytes_per_s / busiest.payload_bytes,
                f"TCP carries {bytes_per_s * 8e-6:.2f} Mbit/s",
                at_most=1.04,
            )
        yield Row("best: times faster than srds", waits_s["srds"] / waits_s["best"], at_least=1)


def _against_srds(folder, scenario, rates, schemes):
    with Namespaces(scenario.network) as spaces:
        srds_s, _, detail = _srds(folder, spaces, scenario, "srds", rates)
        yield Row("srds, seconds", srds_s, detail)
        for scheme in schemes:
            waited_s, _, detail = _srds(folder, spaces, scenario, scheme, rates)
            yield Row(f"{scheme}: times faster than srds", srds_s / waited_s, detail, at_least=1)


@needs_namespaces
def four_relays(folder):
    """H=4, r=2, M=2, 128 MiB files, 100 Mbit/s"""
    return _against_nginx(
        folder,
        scenario_in(folder, Network.combination(4, 2), 128 * MIB, cache="2"),
        100,
        {"srds": 2.0, "best": 2.15},
    )


@needs_namespaces
def six_relays(folder):
    """H=6, r=3, M=4, 32 MiB files, 10 Mbit/s"""
    return _against_nginx(
        folder,
        scenario_in(folder, Network.combination(6, 3), 32 * MIB, cache="4"),
        10,
        {"srds": 3.0, "best": 3.6},
    )


@needs_namespaces
def best_placement(folder):
    """H=6, r=2, M=4, 32 MiB files, 20 Mbit/s"""
    return _against_srds(
        folder,
        scenario_in(folder, Network.combination(6, 2), 32 * MIB, cache="4"),
        [20] * 6,
        ["best"],
    )


@needs_namespaces
def unequal_rates(folder):
    """H=4, r=2, M=2, 64 MiB files, 100, 100, 50 and 25 Mbit/s"""
    rates = [100, 100, 50, 25]
    network = replace(Network.combination(4, 2), rates=tuple(f"{rate} Mbit/s" for rate in rates))
    return _against_srds(
        folder, scenario_in(folder, network, 64 * MIB, cache="2"), rates, ["optimal", "best"]
    )
