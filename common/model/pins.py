"""Which files the operator's pins name."""

import fnmatch
import os
import re
from collections.abc import Collection, Iterable

from srds.common.model.network import Network
from srds.common.model.patterns import ancestry
from srds.common.model.text import quoted


class Pins:
    """A pattern may match the whole name, or the name of the file or of a folder above it."""

    def __init__(self, globs: Iterable[str]) -> None:
        self._patterns = {glob: re.compile(os.fsencode(fnmatch.translate(glob))) for glob in globs}

    def __bool__(self) -> bool:
        return bool(self._patterns)

    def __contains__(self, name: bytes) -> bool:
        return any(_matches(pattern, name) for pattern in self._patterns.values())

    def unmatched(self, names: Collection[bytes]) -> list[str]:
        patterns = self._patterns.items()
        return [glob for glob, pattern in patterns if not any(_matches(pattern, n) for n in names)]


def pin_warnings(for_all: Iterable[str], network: Network, names: Collection[bytes]) -> list[str]:
    """One for each pattern that matches none of these names. It may be a typing error."""
    unmatched = [f"--pin {quoted(glob)}" for glob in Pins(for_all).unmatched(names)]
    for user, globs, _, _ in network.policies:
        unmatched += [f"{user}'s pin {quoted(glob)}" for glob in Pins(globs).unmatched(names)]
    return [f"{pin} matches nothing in the library, so it pins no file yet" for pin in unmatched]


def _matches(pattern: re.Pattern[bytes], name: bytes) -> bool:
    return any(map(pattern.match, {*name.split(b"/"), *ancestry(name)}))
