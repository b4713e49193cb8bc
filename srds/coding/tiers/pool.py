"""Which of the neighbours keeps a download that no other has, so that all their disks act as one.

It stays with the user who fetched it, unless that one's disk turns over much faster than another's.
Otherwise one site that mirrors a whole archive would push out its own files, beside idle disks.
"""

from collections.abc import Mapping

_NEARLY_FULL = 0.75  # Until a disk has taken this part of its room, nothing is passed on.
_LEAD = 0.1  # In turnovers of a disk.


class Pool:
    def __init__(self) -> None:
        # By user: the bytes that it has kept, over its room.
        self._turnovers: dict[int, float] = {}

    def keeper(self, user: int, size: int, room_bytes: Mapping[int, int]) -> int:
        """`room_bytes` has the room for downloads of this user, and of those who could take it."""
        rooms = {one: room for one, room in room_bytes.items() if room >= size}
        if not rooms:
            return user
        # One that has been away is given no more than a whole disk to catch up.
        floor = max(self._turnovers.get(one, 0.0) for one in rooms) - 1
        after = {
            one: max(self._turnovers.get(one, 0.0), floor) + size / rooms[one] for one in rooms
        }
        keeper = min(after, key=after.__getitem__)
        if user in after and after[user] <= max(_NEARLY_FULL, after[keeper] + _LEAD):
            keeper = user
        self._turnovers[keeper] = after[keeper]
        return keeper
