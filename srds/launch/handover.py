"""Start this program again in the same process, on the same listening sockets.

That is how the server and the relays take a new configuration. The nodes below connect again and
ask for what they still lack, as after any restart, and nobody finds a port closed meanwhile.
"""

import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

import msgspec

_VARIABLE = "SRDS_HANDOVER"  # The descriptor of a file that holds the Handover.


class Handover(msgspec.Struct):
    """`sockets` has descriptors by option, and `counters` the figures that should count on."""

    sockets: dict[str, int] = {}
    counters: dict[str, dict[str, int | float]] = {}

    def address(self, option: str, otherwise: str) -> str:
        return f"fd:{self.sockets[option]}" if option in self.sockets else otherwise

    def restore(self, counters: Mapping[str, object]) -> None:
        for name, counter in counters.items():
            for field, value in self.counters.get(name, {}).items():
                setattr(counter, field, value)


def take_handover() -> Handover:
    """What the program before this one left. It is empty at an ordinary start."""
    if not (descriptor := os.environ.pop(_VARIABLE, "")):
        return Handover()
    with open(int(descriptor), "rb") as file:
        return msgspec.json.decode(file.read(), type=Handover)


def start_again(sockets: dict[str, int], counters: Mapping[str, object], state: Path) -> NoReturn:
    """Raises OSError, with this program still running, if the next one cannot be started."""
    with tempfile.TemporaryFile(dir=state) as file:
        file.write(msgspec.json.encode({"sockets": sockets, "counters": counters}))
        file.seek(0)
        # Libraries in C open descriptors that would otherwise pile up, one set for each reload.
        for descriptor in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):
                kept = descriptor in (0, 1, 2, file.fileno(), *sockets.values())
                os.set_inheritable(descriptor, kept)
        # Until the next program has its handler, another SIGHUP would end it.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        try:
            variables = os.environ | {_VARIABLE: str(file.fileno())}
            os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], variables)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
