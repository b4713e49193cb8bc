"""Read a network file: TOML, as typed by a person."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from srds.common.model.errors import InputError
from srds.common.model.network import Network, check_name
from srds.common.model.node_tables import RelayTable, UserTable, network_of
from srds.common.model.text import quoted, suggestion
from srds.common.model.typed_text import TomlValueError, read_text, toml_fault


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
        if not top.get("relays") and not top.get("users"):
            self._fail((), "there is no [users.NAME] or [relays.NAME] table")
        relays = {
            name: RelayTable(**self._values(table, RelayTable.__struct_fields__, ("relays", name)))
            for name, table in self._named(top.get("relays", {}), "relays").items()
        }
        users = {
            name: UserTable(**self._values(table, UserTable.__struct_fields__, ("users", name)))
            for name, table in self._named(top.get("users", {}), "users").items()
        }
        try:
            return network_of(relays, users)
        except InputError as error:
            self._fail(error.place if isinstance(error, TomlValueError) else (), str(error))

    def _values(
        self, table: object, known: tuple[str, ...], place: tuple[str, ...]
    ) -> dict[str, Any]:
        values = self._keys(table, known, place)
        if "users" in known:
            values["users"] = tuple(self._users(values.get("users"), (*place, "users")))
        if "pin" in values:
            globs = values["pin"] if isinstance(values["pin"], list) else [values["pin"]]
            values["pin"] = tuple(self._text(glob, (*place, "pin")) for glob in globs)
        for key in values.keys() - {"users", "pin"}:
            values[key] = self._text(values[key], (*place, key))
        return values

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
            if (key := typed.strip().lower().replace("-", "_")) not in known:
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
            if (name := self._name(typed, (kind, typed))) in found:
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
        names = [self._name(name, place) for name in listed]
        if len(set(names)) < len(names):
            self._fail(place, f"{quoted(max(names, key=names.count))} is listed twice")
        return names

    def _name(self, value: object, place: tuple[str, ...]) -> str:
        name = self._text(value, place)
        try:
            check_name(name)
        except InputError as error:
            self._fail(place, str(error))
        return name

    def _text(self, value: object, place: tuple[str, ...]) -> str:
        if not isinstance(value, str | int | float) or isinstance(value, bool):
            self._fail(place, f"expected text in quotes, not {value!r}")
        return str(value).strip()

    def _fail(self, place: tuple[str, ...], cause: str) -> NoReturn:
        raise TomlValueError(place, cause).in_file(self._path, "\n".join(self._lines)) from None
