"""What a client gets while the node waits for the next block."""

import asyncio
import random
from concurrent.futures import Future

import pytest

from srds.common.http.sending import take
from srds.common.store.extent import Extent
from srds.user.errors import FetchError
from srds.user.gateway import body
from support.commands import MIB

DATA = random.Random(0).randbytes(2 * MIB)


def block(number):
    return Extent(number * MIB, DATA[number * MIB :][:MIB], lambda at, size: DATA[at : at + size])


class SlowNode:
    """The second block comes only when the test answers."""

    def __init__(self):
        self.answers = []

    def next(self):
        self.answers.append(answer := Future())
        if len(self.answers) == 1:
            answer.set_result(block(0))
        return answer


def read_all(outcome, trickled):
    """The chunks and the error, if the second block has this outcome after so many more chunks."""
    node, chunks, meanwhile = SlowNode(), [], []

    async def read():
        async for chunk in body.Body(0, len(DATA)).fetched(node):
            chunks.append(chunk := take(chunk))
            if len(node.answers) == 2 and len(meanwhile) < trickled:
                meanwhile.append(chunk)
                if len(meanwhile) == trickled:
                    fails = isinstance(outcome, FetchError)
                    (node.answers[1].set_exception if fails else node.answers[1].set_result)(
                        outcome
                    )

    try:
        asyncio.run(read())
    except FetchError as error:
        return b"".join(chunks), meanwhile, error
    return b"".join(chunks), meanwhile, None


@pytest.fixture(autouse=True)
def quick_clock(monkeypatch):
    monkeypatch.setattr(body, "TRICKLE_S", 0)
    monkeypatch.setattr(body, "SILENCE_S", 0)


def test_bytes_go_on_coming_while_a_block_is_late():
    data, meanwhile, error = read_all(block(1), trickled=280)
    assert (data, error) == (DATA, None)
    assert all(meanwhile) and len(meanwhile[0]) == 2048 and len(meanwhile[-1]) == 1


def test_what_was_kept_back_is_handed_over_before_a_failure():
    data, _, error = read_all(FetchError("no path"), trickled=3)
    assert (data, str(error)) == (DATA[:MIB], "no path")
