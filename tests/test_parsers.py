"""The inputs from which tests/fuzz.py starts are sound, so that it reaches each parser's inside."""

import pytest

from srds.common.model.packing import pack
from support.parsers import PARSERS, cache_entry


@pytest.mark.parametrize("name", PARSERS)
def test_the_seeds_are_accepted_and_junk_is_not(name):
    function, seeds = PARSERS[name]
    assert [seed for seed in seeds if not function(seed)] == []
    assert not function(b"") and not function(bytes(range(256)))


def test_a_cache_index_that_steps_backwards_is_refused():
    assert not cache_entry(b"\1\x08" + pack([0, 10, 0, -5, 3, 3]))
