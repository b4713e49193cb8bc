"""The bounded mapping behind every cache of open files, plans and shares."""

from srds.common.model.lru import Lru


def test_what_was_used_least_recently_is_released_first():
    released = []
    lru = Lru(2, released.append)
    lru.put(1, "one")
    lru.put(2, "two")
    assert lru.get(1) == "one"
    lru.put(3, "three")
    assert released == ["two"] and lru.get(2) is None and len(lru) == 2
    lru.put(3, "drei")
    lru.clear()
    assert released == ["two", "three", "one", "drei"]


def test_weights_count_and_the_newest_value_stays_however_heavy():
    released = []
    lru = Lru(10, released.append)
    lru.put(1, "one", 4)
    growing = lru.put(2, [], 4)
    lru.put(2, growing, 6)
    assert not released
    lru.put(2, growing, 11)
    assert released == ["one"] and 2 in lru
