"""One round's whole question: the network, the settings, the files and who wants which."""

import os
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from srds.coding.model.placement import Budget, Placement
from srds.coding.placements.grouped import fitted_to_files
from srds.coding.schemes import Scheme, budget_for, place
from srds.coding.theory.analysis import Analysis, analyse, ideal_demand
from srds.common.model.errors import InputError, Warn
from srds.common.model.network import Network
from srds.common.model.settings import Settings, Tuning
from srds.common.model.text import natural_order, quoted, suggestion
from srds.common.model.units import CacheSize
from srds.common.store.catalogue import MAX_FILES
from srds.common.store.library import scan_library
from srds.scenarios.own_scheme import OwnFunctions, scheme_for


class NamedRequest(NamedTuple):
    """A request as it was typed, by the user's and the file's names."""

    user: str
    file: str
    where: str  # The option or the line of a file, for messages.


@dataclass(frozen=True)
class Files:
    """Names in natural order. Without `sizes` the files are equal and long."""

    names: Sequence[str]
    sizes: Sequence[int] | None = None

    @property
    def equal(self) -> bool:
        """Whether all have one size, and are not empty."""
        return not self.sizes or min(self.sizes) == max(self.sizes) > 0

    @classmethod
    def numbered(cls, count: int, sizes: Sequence[int] | None = None) -> "Files":
        if not 1 <= count <= MAX_FILES:
            raise InputError(f"a library has 1 to {MAX_FILES:,} files, not {count:,}")
        if sizes and min(sizes) < 0:
            raise InputError(f"a file cannot have {min(sizes)} bytes")
        return cls([f"file-{number + 1}" for number in range(count)], sizes)

    @classmethod
    def in_library(cls, library: Path, warn: Warn) -> "Files":
        if not (files := cls.served_from(library, Tuning(), warn)):
            raise InputError(f"the library {quoted(library)} is empty: it has no readable file")
        return files

    @classmethod
    def served_from(cls, library: Path, tuning: Tuning, warn: Warn) -> "Files | None":
        """The files that a server will find, or None if there are none yet."""
        listing = scan_library(library, tuning.exclude, tuning.include)
        for warning in sorted(listing.warnings):
            warn(warning)
        names = natural_order(map(os.fsdecode, listing.files))
        sizes = [listing.files[os.fsencode(name)][0] for name in names]
        return cls(names, sizes) if names else None


@dataclass(frozen=True)
class Scenario:
    """`worst_case` says that no other demand needs more than `wanted`. `notes` are for a person."""

    network: Network
    settings: Settings
    files: Files
    wanted: dict[int, int]  # Each asking user's file.
    worst_case: bool = False
    notes: tuple[str, ...] = ()
    own_functions: OwnFunctions = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        network: Network,
        settings: Settings,
        files: Files,
        requests: Iterable[NamedRequest] | None = None,
    ) -> "Scenario":
        """With no requests, the i-th user asks for the i-th file, wrapping round. For a figure
        to stand for the worst case, pass that to `with_worst_demand`."""
        if requests is None:
            wanted = {user: user % len(files.names) for user in range(len(network.users))}
            return cls(network, settings, files, wanted, _all_differ(network, files, wanted))
        users = {name: user for user, name in enumerate(network.users)}
        numbers = {name: file for file, name in enumerate(files.names)}
        wanted = {}
        for typed_user, file, where in requests:
            user = next((name for name in _look_alikes(typed_user) if name in users), typed_user)
            if user not in users:
                raise InputError(
                    f"{where}: there is no user {quoted(user)}: {suggestion(user, users)}"
                )
            # Windows writes paths with backslashes, and shells complete them with `./`.
            paths = (file, file.removeprefix("./"), file.replace("\\", "/").removeprefix("./"))
            spellings = (*(name for path in paths for name in _look_alikes(path)), f"file-{file}")
            number = next((numbers[name] for name in spellings if name in numbers), None)
            if number is None:
                raise InputError(
                    f"{where}: the library has no file {quoted(file)}: {suggestion(file, numbers)}"
                )
            if wanted.setdefault(users[user], number) != number:
                raise InputError(f"{where}: {quoted(user)} asks for two files in one round")
        if not wanted:
            raise InputError("no user asks for anything")
        wanted = dict(sorted(wanted.items()))
        return cls(network, settings, files, wanted, _all_differ(network, files, wanted))

    def with_settings(self, **changes: object) -> "Scenario":
        return replace(self, settings=structs.replace(self.settings, **changes))

    def scheme(self) -> Scheme:
        return scheme_for(self.settings, self.own_functions)

    def budget(self) -> Budget:
        sizes = self.files.sizes
        return budget_for(
            self.network, self.settings, len(self.files.names), sum(sizes) if sizes else None
        )

    def in_files(self, cache: str) -> Fraction:
        """A cache size as typed, in files."""
        files, sizes = len(self.files.names), self.files.sizes
        share = CacheSize.parse(cache).share(files, sum(sizes) if sizes else None)
        return files * share

    def place(self) -> Placement:
        return place(self.scheme(), self.network, self.budget(), self.settings)

    def check(self) -> None:
        """Raise InputError now for whatever the server would refuse later."""
        self.budget()
        scheme = self.scheme()
        if scheme.slow_to_place and self.settings.placement == "centralized":
            return
        placement = self.place()
        if scheme.obstacle:
            demand = ideal_demand(placement, self.settings, self.wanted, self.files.sizes)
            if reason := scheme.obstacle(demand):
                raise InputError(f"{reason}: choose another scheme, or let fewer users ask")

    def analyse(self) -> Analysis:
        """The round as a new deployment would plan it."""
        scheme, sizes = self.scheme(), self.files.sizes
        settings = fitted_to_files(self.settings, self.network, sizes or ())
        placement = place(scheme, self.network, self.budget(), settings)
        users, names = self.network.users, self.files.names
        return replace(
            analyse(scheme, placement, settings, self.wanted, sizes),
            wants={users[user]: names[file] for user, file in self.wanted.items()},
            worst_case=self.worst_case,
            remarks=self.notes,
        )


def _all_differ(network: Network, files: Files, wanted: dict[int, int]) -> bool:
    """Whether everyone asks, each for another file of one size. That plan serves any demand."""
    return files.equal and len(set(wanted.values())) == len(network.users)


def _look_alikes(name: str) -> tuple[str, ...]:
    """Systems differ in how they store accents, and a spreadsheet may keep a no-break space."""
    plain = name.replace("\xa0", " ")
    return name, unicodedata.normalize("NFC", plain), unicodedata.normalize("NFD", plain)
