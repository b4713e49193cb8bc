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
from typing import Any, BinaryIO

import msgspec

from srds.common.model.errors import SrdsError

Handlers = dict[str, Callable[[dict[str, Any]], object]]


def take_answer_pipe() -> BinaryIO:
    """Keep standard output for the answers. Call it before any code of someone's own is loaded:
    from here on, whatever that code prints goes to the log."""
    answers = open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(2, 1)
    sys.stdout = sys.stderr  # Its own buffer would be lost, since a node never exits tidily.
    return answers


def answer_orders(answers: BinaryIO, handlers: Handlers, scratch: Path | None) -> None:
    """`scratch` is a temporary folder to remove if the launcher could not."""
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
