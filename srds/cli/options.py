"""Options that several commands share. Each decorator turns its options into one argument."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from srds.cli.basics import PATH, Decorator, bundle, warn
from srds.cli.origin_options import ORIGIN_OPTIONS
from srds.coding.schemes import SCHEMES
from srds.common.model.errors import InputError
from srds.common.model.network import DEFAULT_RATE, Network
from srds.common.model.settings import PLACEMENTS, Settings, Tuning
from srds.common.model.text import quoted
from srds.common.model.units import ambiguous_size, cache_warnings
from srds.scenarios.average import Popularity
from srds.scenarios.demand_file import read_demands
from srds.scenarios.given_ranking import GivenRanking
from srds.scenarios.given_settings import make_settings, make_tuning
from srds.scenarios.network_file import read_network
from srds.scenarios.scenario import Files, NamedRequest

average_option = click.option(
    "--average",
    metavar="uniform|zipf:0.8",
    callback=lambda context, option, text: None if text is None else Popularity.parse(text),
    help="Give the mean load when each user asks for a random file.",
)


def warn_of_library_prefix(library: Path, pin: Sequence[str], exclude: Sequence[str]) -> None:
    """A pattern that matches nothing may be meant for a file to come. But one that starts with
    the library's own path, as a shell completes it, is a slip."""
    for prefix in {os.path.relpath(library), os.path.abspath(library).lstrip("/")}:
        if os.path.lexists(library / prefix):
            continue
        for option, globs in (("--pin", pin), ("--exclude", exclude)):
            for glob in globs:
                before, _, below = glob.removeprefix("./").lstrip("/").partition(f"{prefix}/")
                if below and not before:
                    warn(
                        f"{option} {quoted(glob)} matches no file, since patterns start inside "
                        f"the library: write {quoted(below)}"
                    )


def _gather_network(values: dict[str, Any]) -> None:
    relays, degree, file = (values.pop(key) for key in ("relays", "relays_per_user", "network"))
    if file and (relays is not None or degree is not None):
        raise InputError("--network and -H or -r both describe the network: give only one")
    network = (
        read_network(file)
        if file
        else Network.combination(4 if relays is None else relays, 2 if degree is None else degree)
    )
    values["network"] = network.with_defaults(upload=values.pop("upload"))
    # A service changes its placement as users and popularity change, which only its own can do.
    command = click.get_current_context().command.name
    one_round = command in ("plan", "run", "curve")
    if ":" in (values["placement"] or "") and not one_round:
        raise InputError("a placement of one's own works only in plan, run and curve")
    settings = values["settings"] = make_settings(
        **{key: values.pop(key) for key in Settings.__struct_fields__}
    )
    for warning in cache_warnings(
        [settings.cache, settings.relay_cache, *values["network"].caches]
    ):
        if command in ("up", "init"):  # Elsewhere it may well be the paper's M.
            raise InputError(f"the size is ambiguous, since {warning}")
        warn(warning)


upload_option = click.option(
    "--upload",
    metavar="RATE",
    help="How fast each user may send to its neighbours, such as 5Mbit/s.  [default: 0, none]",
)

network_options = bundle(
    [
        click.option(
            "-H", "--relays", type=int, help="Relays of a combination network.  [default: 4]"
        ),
        click.option(
            "-r", "--relays-per-user", type=int, help="Relays of each user.  [default: 2]"
        ),
        click.option("--network", type=PATH, metavar="FILE", help="Any network, from a TOML file."),
        click.option(
            "-M",
            "--cache",
            metavar="SIZE",
            help="Each user's cache: files' worth (2, 3/2), 25% or 10GB.  "
            "[default: a third of the library]",
        ),
        click.option("--relay-cache", metavar="SIZE", help="Each relay's cache.  [default: 0]"),
        upload_option,
        click.option(
            "--scheme",
            metavar="NAME",
            help=f"{', '.join(SCHEMES)}, or FILE.py:FUNCTION.  [default: srds]",
        ),
        click.option(
            "--placement",
            metavar="NAME",
            help=f"{', '.join(PLACEMENTS)}; in plan, run and curve also FILE.py:FUNCTION.  "
            "[default: centralized]",
        ),
        click.option(
            "--balance/--no-balance", default=True, help="Whether Algorithm 2 follows Algorithm 1."
        ),
        click.option(
            "--cache-split",
            type=click.Choice(["best", "even"]),
            help="How users cache the part that relays hold.  [default: best]",
        ),
        click.option(
            "--seed",
            type=click.IntRange(0, 2**63 - 1),
            metavar="N",
            help="For the decentralized placement, and for --average.  [default: 0]",
        ),
        click.option(
            "--max-subfiles",
            type=click.IntRange(1, 10**7),
            metavar="N",
            help="The most subfiles that a file is cut into.",
        ),
        click.option(
            "--solver-time",
            "solver_s",
            type=float,
            metavar="SECONDS",
            help="The time limit of optimal and best.  [default: 60]",
        ),
    ],
    _gather_network,
)


def _gather_rate(values: dict[str, Any]) -> None:
    values["network"] = values["network"].with_defaults(rate=values.pop("rate"))


rate_option = bundle(
    [
        click.option(
            "--rate",
            metavar="RATE",
            help="Of each server link that the network file gives none, to plan by.  "
            f"[default: the fastest that it gives, or {DEFAULT_RATE}]",
        )
    ],
    _gather_rate,
)
"""Goes below `network_options`, whose network it changes."""


def _gather_requests(values: dict[str, Any]) -> None:
    wants, file = values.pop("want"), values.pop("demands")
    users = values["network"].users
    requests = read_demands(file, users, warn) if file else []
    for want in wants:
        if "=" not in want:
            raise InputError(f"--want {quoted(want)} is not of the form USER=FILE")
        # Either name may have an equals sign in it.
        user = max(
            (u for u in users if want.startswith(u + "=")), key=len, default=want.partition("=")[0]
        )
        requests.append(NamedRequest(user, want[len(user) + 1 :], "--want"))
    values["requests"] = requests or None


demand_options = bundle(
    [
        click.option(
            "--want",
            multiple=True,
            metavar="USER=FILE",
            help="Only the users named ask.  [default: the i-th user asks for the i-th file]",
        ),
        click.option(
            "--demands", type=PATH, metavar="FILE.csv", help="The same, as rows of user and file."
        ),
    ],
    _gather_requests,
)


def _gather_files(values: dict[str, Any]) -> None:
    count, library = values.pop("files"), values.pop("library")
    if count is not None and library:
        raise InputError("--files and --library both describe the files: give only one")
    if library:
        values["files"] = Files.in_library(library, warn)
    else:
        values["files"] = Files.numbered(len(values["network"].users) if count is None else count)


file_options = bundle(
    [
        click.option(
            "-N",
            "--files",
            type=int,
            metavar="N",
            help="N equal files, named file-1 and so on.  [default: one for each user]",
        ),
        click.option(
            "--library",
            type=PATH,
            metavar="DIR",
            help="The files of a folder, at their real sizes.",
        ),
    ],
    _gather_files,
)


def _gather_ranking(values: dict[str, Any]) -> None:
    values["ranking"] = GivenRanking(*map(values.pop, GivenRanking._fields))


ranking_options = bundle(
    [
        click.option(
            "--popularity",
            metavar="learn|uniform|FILE",
            help="Rank files by their requests, or cache the same share of each. FILE is an access "
            "log, or a CSV of file,requests, to learn on from.  [default: learn, if new]",
        ),
        click.option(
            "--busy",
            metavar="SHARE",
            help="How many of the users download at once at the peak: 50%, 0.5 or 4/8.  "
            "[default: learnt]",
        ),
        click.option(
            "--pin", multiple=True, metavar="GLOB", help="Cache these files first, and whole."
        ),
    ],
    _gather_ranking,
)


def size_warnings(tuning: Tuning) -> list[str]:
    sizes = {"--downloads": tuning.downloads, "--origin-disk": tuning.origin_disk}
    return [
        f"{option} {text.strip()} {fault}"
        for option, text in sizes.items()
        if (fault := ambiguous_size(text))
    ]


def _typed_tuning(given: dict[str, Any]) -> Tuning:
    """A stored configuration may have an ambiguous size, but a command line may not."""
    tuning = make_tuning(**given)
    if faults := size_warnings(tuning):
        raise InputError(f"the size is ambiguous, since {faults[0]}")
    return tuning


def _gather_tuning(values: dict[str, Any]) -> None:
    values["tuning"] = _typed_tuning(
        {key: values.pop(key, None) for key in Tuning.__struct_fields__}
    )


def _seconds(flag: str, field: str, text: str) -> Decorator:
    default = getattr(Tuning(), field)
    return click.option(
        flag, field, type=float, metavar="SECONDS", help=f"{text}  [default: {default:g}]"
    )


_LIBRARY_OPTIONS: list[Decorator] = [
    click.option(
        "--exclude",
        multiple=True,
        metavar="GLOB",
        help="Leave out the files and folders that match, such as '*.part'.",
    ),
    click.option(
        "--include",
        multiple=True,
        metavar="GLOB",
        help="Serve these names though they begin with a dot, such as '.config' or '.*'.",
    ),
    _seconds("--settle", "settle_s", "How long a file that is written in place must rest."),
    click.option(
        "--fill-hours",
        metavar="FROM-TO",
        help="When caches may fill, by the server's clock, such as 01:00-06:00.  [default: always]",
    ),
    click.option(
        "--fill-rate",
        metavar="RATE",
        help="How fast caches may fill on each link, such as 20Mbit/s.  [default: no limit]",
    ),
    *ORIGIN_OPTIONS,
]


def _gather_library(values: dict[str, Any]) -> None:
    given = {key: values.pop(key) for key in Tuning.__struct_fields__ if key in values}
    _typed_tuning(given)
    values["overrides"] = {key: value for key, value in given.items() if value not in (None, ())}


library_options = bundle(_LIBRARY_OPTIONS, _gather_library)
"""For the server alone: `overrides` has what changes the configuration's tuning."""

tuning_options = bundle(
    [
        _seconds("--window", "window_s", "How long the server gathers requests."),
        _seconds("--link-timeout", "link_timeout_s", "When a silent link counts as dead."),
        _seconds("--slow-user", "slow_user_s", "How long one user may hold up a round."),
        _seconds("--request-timeout", "request_timeout_s", "When a blocked request fails."),
        click.option(
            "--downloads",
            metavar="SIZE",
            help=f"Each user's room for finished downloads.  [default: {Tuning().downloads}]",
        ),
        *_LIBRARY_OPTIONS,
    ],
    _gather_tuning,
)
