"""What a client gets while the node waits for the next block."""

import asyncio
import random
from types import SimpleNamespace

import pytest

from srds.user.errors import FetchError
from srds.user.gateway import fetching
from srds.user.transfer.reader import Extent
from support.commands import MIB

DATA = random.Random(0).randbytes(2 * MIB)


class SlowNode:
    """The node's thread and its user. The second block comes only when the test answers."""

    blob = SimpleNamespace(read=lambda at, length: DATA[at : at + length], close=lambda: None)

    def __init__(self):
        self.answers, self.closed = [], False

    def submit(self, function):
        function()

    def open(self, *arguments, **options):
        return self

    def read(self, reader, answer):
        self.answers.append(answer)
        if len(self.answers) == 1:
            answer(Extent(self.blob, 0, MIB))

    def close(self, reader):
        self.closed = True


def read_all(outcome, trickled):
    """The chunks and the error, if the second block has this outcome after so many more chunks."""
    node, chunks, meanwhile = SlowNode(), [], []

    async def read():
        async for chunk in fetching.fetched(node, node, None, 0, len(DATA), ranged=False):
            chunks.append(chunk)
            if len(node.answers) == 2 and len(meanwhile) < trickled:
                meanwhile.append(chunk)
                if len(meanwhile) == trickled:
                    node.answers[1](outcome)

    try:
        asyncio.run(read())
    except FetchError as error:
        return b"".join(chunks), meanwhile, error
    finally:
        assert node.closed
    return b"".join(chunks), meanwhile, None


@pytest.fixture(autouse=True)
def quick_clock(monkeypatch):
    monkeypatch.setattr(fetching, "TRICKLE_S", 0)
    monkeypatch.setattr(fetching, "SILENCE_S", 0)


def test_bytes_go_on_coming_while_a_block_is_late():
    data, meanwhile, error = read_all(Extent(SlowNode.blob, MIB, MIB), trickled=280)
    assert (data, error) == (DATA, None)
    assert all(meanwhile) and len(meanwhile[0]) == 2048 and len(meanwhile[-1]) == 1


def test_what_was_kept_back_is_handed_over_before_a_failure():
    data, _, error = read_all(FetchError("no path"), trickled=3)
    assert (data, str(error)) == (DATA[:MIB], "no path")
