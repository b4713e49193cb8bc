"""Read a network file: TOML, as typed by a person."""

import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from srds.common.model.errors import InputError
from srds.common.model.network import Network, check_name
from srds.common.model.text import quoted, suggestion
from srds.common.model.typed_text import read_text, toml_fault
from srds.common.model.units import CacheSize, parse_rate, parse_upload


def read_network(path: Path | str) -> Network:
    """The network that a file describes. InputError names the place and cause of any fault."""
    check_path("path", path)
    return _NetworkFile(Path(path)).read()


def check_path(name: str, path: object) -> None:
    """For an argument of the API, which may be anything."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or "\0" in text:
        raise InputError(f"{name} must be a path, as text or a Path; not {path!r}")


def _without_semicolons(text: str) -> str:
    """Outside quotes and comments, one becomes a comma in a list and a space anywhere else."""
    depth = 0

    def replace(match: re.Match[str]) -> str:
        nonlocal depth
        depth += (match[0] == "[") - (match[0] == "]")
        return match[0] if match[0] != ";" else "," if depth else " "

    return re.sub(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|[][;]""", replace, text)


class _NetworkFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        # Word processors and web pages leave no-break spaces, which TOML refuses.
        self._lines = read_text(path).replace("\xa0", " ").split("\n")

    def read(self) -> Network:
        top = self._keys(self._parse(), ("relays", "users"), ())
        if not top.get("relays"):
            self._fail((), "there is no [relays.NAME] table")
        links, rates, caches, uploads = {}, {}, {}, {}
        for name, table in self._named(top["relays"], "relays").items():
            place = ("relays", name)
            relay = self._keys(table, ("users", "rate"), place)
            links[name] = self._users(relay.get("users"), (*place, "users"))
            if "rate" in relay:
                rates[name] = self._checked(relay["rate"], parse_rate, (*place, "rate"))
        for name, table in self._named(top.get("users", {}), "users").items():
            place = ("users", name)
            if not any(name in users for users in links.values()):
                self._fail(
                    place, f"the user {quoted(name)} has no relay: list it in a relay's users"
                )
            user = self._keys(table, ("cache", "upload"), place)
            if "upload" in user:
                uploads[name] = self._checked(user["upload"], parse_upload, (*place, "upload"))
            if "cache" in user:
                caches[name] = self._checked(user["cache"], CacheSize.parse, (*place, "cache"))
        try:
            return Network.from_links(links, rates, caches, uploads)
        except InputError as error:
            self._fail((), str(error))

    def _parse(self) -> dict[str, Any]:
        lines = list(self._lines)
        first = next((n for n, line in enumerate(lines) if line.strip()), 0)
        if not re.search(r"[=\[\]]", lines[first]):
            lines[first] = ""  # A title.
        text = "\n".join(lines)
        try:
            return tomllib.loads(_without_semicolons(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            self._fail((), toml_fault(text, error))

    def _keys(
        self, table: object, known: tuple[str, ...], place: tuple[str, ...]
    ) -> dict[str, Any]:
        """A table whose keys, in any case, are all known."""
        found: dict[str, Any] = {}
        for typed, value in self._table(table, place).items():
            if (key := typed.strip().lower()) not in known:
                self._fail(
                    (*place, typed), f"unknown key {quoted(typed)}: {suggestion(key, known)}"
                )
            if key in found:
                mergeable = not place and isinstance(value, dict) and isinstance(found[key], dict)
                if not mergeable or found[key].keys() & value.keys():
                    self._fail((*place, typed), f"{quoted(key)} is given twice")
                value = found[key] | value
            found[key] = value
        return found

    def _named(self, table: object, kind: str) -> dict[str, Any]:
        found = {}
        for typed, value in self._table(table, (kind,)).items():
            if (name := self._checked(typed, check_name, (kind, typed))) in found:
                self._fail((kind, typed), f"{quoted(name)} is given twice")
            found[name] = value
        return found

    def _table(self, table: object, place: tuple[str, ...]) -> dict[str, Any]:
        if not isinstance(table, dict):
            self._fail(place, "expected a table, such as [relays.north] or [users.alice]")
        return table

    def _users(self, listed: object, place: tuple[str, ...]) -> list[str]:
        if isinstance(listed, str):
            listed = [name for name in re.split("[;,]", listed) if name.strip()]
        if not isinstance(listed, list) or not listed:
            self._fail(place, 'a relay needs a list of users, such as users = ["alice", "bob"]')
        names = [self._checked(name, check_name, place) for name in listed]
        if len(set(names)) < len(names):
            self._fail(place, f"{quoted(max(names, key=names.count))} is listed twice")
        return names

    def _checked(
        self, value: object, check: Callable[[str], object], place: tuple[str, ...]
    ) -> str:
        if not isinstance(value, str | int | float) or isinstance(value, bool):
            self._fail(place, f"expected text in quotes, not {value!r}")
        try:
            check(text := str(value).strip())
        except InputError as error:
            self._fail(place, str(error))
        return text

    def _fail(self, place: tuple[str, ...], cause: str) -> NoReturn:
        """TOML parsers keep no positions, so the line is found by looking for each key in turn."""
        line = 0
        for key in place:
            word = re.compile(rf"(?<![\w-]){re.escape(key)}(?![\w-])", re.IGNORECASE)
            lines = enumerate(self._lines[line:], line)
            line = next((n for n, text in lines if word.search(text.partition("#")[0])), line)
        where = f", line {line + 1}, at {quoted('.'.join(place))}" if place else ""
        raise InputError(f"{quoted(self._path)}{where}: {cause}") from None
