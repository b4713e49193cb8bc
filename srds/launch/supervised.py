"""A node's side of the pipe to a local launcher: one JSON order a line in, one answer out.

The pipe closes however the launcher ends, and the node then ends too.
"""

import json
import os
import shutil
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from srds.common.model.errors import SrdsError

Handlers = dict[str, Callable[[dict[str, Any]], object]]


def obey(handlers: Handlers, scratch: Path | None) -> int:
    """`scratch` is a temporary folder to remove if the launcher could not. Returns the descriptor
    that was standard output, and now carries the answers."""
    answers = open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(2, 1)  # Whatever a planner of someone's own prints goes to the log.
    lock = threading.Lock()

    def answer(order: dict[str, Any]) -> None:
        try:
            reply = {"order": order["order"], "value": handlers[order["order"]](order)}
        except (SrdsError, OSError) as error:
            reply = {"order": order["order"], "error": str(error) or type(error).__name__}
        with lock:
            answers.write(msgspec.json.encode(reply) + b"\n")
            answers.flush()

    def listen() -> None:
        for line in open(sys.stdin.fileno(), "rb", closefd=False):  # noqa: SIM115
            threading.Thread(target=answer, args=(json.loads(line),), daemon=True).start()
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    return answers.fileno()
