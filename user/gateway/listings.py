"""The library's folders, as pages of links, and all its files as JSON.

A folder exists while a file's name begins with it. Among the sorted names a folder is one run, so
it is found by bisection. A long listing holds only its names or entries, and never a whole
catalogue, since its client may pause while the library moves on.
"""

import html
import json
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from urllib.parse import quote

from srds.common.http.messages import LAST_DATE_S, Response, streamed
from srds.common.model.text import human_bytes, printable
from srds.common.store.catalogue import Catalogue, Entry

FILES = b"/files/"
_STYLE = (
    ":root{color-scheme:light dark}body{font-family:system-ui,sans-serif}"
    "td{padding:.25em .75em .25em 0;overflow-wrap:anywhere}"
    "td+td{text-align:right;white-space:nowrap}"
)


def has_folder(names: Sequence[bytes], folder: bytes) -> bool:
    """`folder` ends with a slash."""
    first = bisect_left(names, folder)
    return first < len(names) and names[first].startswith(folder)


def json_listing(entries: Sequence[Entry]) -> Response:
    def pieces() -> Iterator[str]:
        yield '{"format": 1, "files": ['
        for place, entry in enumerate(entries):
            name = json.dumps(entry.name.decode("utf-8", "surrogateescape"))
            yield (
                f'{", " if place else ""}{{"name": {name}, "size": {entry.size}, '
                f'"digest": "{entry.digest.hex()}", "url": "{quote(FILES + entry.name)}"}}'
            )
        yield "]}\n"

    return streamed({"Content-Type": "application/json"}, pieces())


def folder_page(
    current: Callable[[], Catalogue], folder: bytes, node: str, base: str = ""
) -> Response:
    """Links are relative, so that a copy of the page works. `base` leads them to the folder."""
    place = f"{printable(folder)} at {node}" if folder else f"The library at {node}"
    children = _children(current().names, folder)

    def pieces() -> Iterator[str]:
        yield (
            '<!doctype html><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width">'
            f'<link rel="icon" href="data:,"><title>{html.escape(place)}</title>'
            f"<style>{_STYLE}</style>\n<h1>{html.escape(place)}</h1>\n<table>\n"
        )
        if folder:
            yield '<tr><td><a href="../">../</a>\n'
        for name in children:
            entry = current().by_name.get(folder + name)
            link = html.escape(printable(name))
            if not current().origin_of(folder + name):  # A crawler would fetch all that it has.
                link = f'<a href="{base}{quote(name)}">{link}</a>'
            yield f"<tr><td>{link}{_details(entry) if entry else ''}\n"
        yield "</table>\n"

    headers = {
        "Content-Type": "text/html; charset=utf-8",
        "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    }
    return streamed(headers, pieces())


def _children(names: Sequence[bytes], folder: bytes) -> Iterator[bytes]:
    """The files in the folder, and the folders in it with a slash at their end."""
    place = bisect_left(names, folder)
    while place < len(names) and names[place].startswith(folder):
        name, slash, _ = names[place][len(folder) :].partition(b"/")
        yield name + slash
        # "0" is the byte after "/", so this passes everything in that folder.
        place = bisect_left(names, folder + name + b"0", place) if slash else place + 1


def _details(entry: Entry) -> str:
    date = time.strftime("%Y-%m-%d %H:%M", time.gmtime(min(entry.modified_s, LAST_DATE_S)))
    return f"<td>{human_bytes(entry.size)}<td>{date if entry.modified_s else ''}"
