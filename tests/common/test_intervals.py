from itertools import pairwise

from hypothesis import given, strategies

from srds.common.model.intervals import Intervals, chunks, joined

ranges = strategies.tuples(strategies.integers(0, 40), strategies.integers(0, 12))


def positions(listed):
    return [at for offset, length in listed for at in range(offset, offset + length)]


@given(strategies.lists(ranges), ranges)
def test_intervals_behave_as_a_set(added, asked):
    intervals, model = Intervals(), set()
    for one in added:
        assert positions(intervals.add(*one)) == sorted(set(positions([one])) - model)
        model.update(positions([one]))
    assert positions(intervals) == sorted(model) and intervals.total == len(model)
    missing = sorted(set(positions([asked])) - model)
    assert positions(intervals.gaps(*asked)) == missing
    assert intervals.covers(*asked) == (not missing)


@given(strategies.lists(ranges), strategies.integers(1, 9), strategies.integers(0, 20))
def test_chunks_keep_order_and_limits(listed, limit, skip):
    lots = list(chunks(listed, limit, 3, skip))
    assert [at for lot, _ in lots for at in positions(lot)] == positions(listed)[skip:]
    assert all(len(positions(lot)) == size <= limit and len(lot) <= 3 for lot, size in lots)


@given(strategies.lists(ranges))
def test_neighbours_are_joined_and_nothing_else_changes(listed):
    assert positions(joined(listed)) == positions(listed)
    assert all(sum(one) != other[0] for one, other in pairwise(joined(listed)))
