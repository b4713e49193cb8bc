"""The life of a name in the library folder: its states, and the moves between them.

A name that has been read once stays listed and cached in every state but GONE. Only new content
replaces the old.
"""

from enum import Enum, auto


class State(Enum):
    GONE = auto()  # Not in the folder.
    SETTLING = auto()  # It has new content, which may still be growing. Requests wait.
    READING = auto()  # The new content is complete, and is being hashed. Requests wait.
    CHECKING = auto()  # Perhaps only its metadata changed. It is served while it is hashed again.
    SERVED = auto()


class Event(Enum):
    RECOGNISED = auto()  # Found with the fingerprint that it had when it was last hashed.
    TOUCHED = auto()  # Found with the same size as then, but other times or another inode.
    WRITTEN = auto()  # Found new, or with another size.
    RESTED = auto()  # Renamed into place, or closed and unchanged for `settle_s`.
    DIFFERS = auto()  # A block is not what it was.
    HASHED = auto()
    DOUBTED = auto()  # What a user received did not match the digest.
    UNREADABLE = auto()
    REMOVED = auto()


_IN_ANY_STATE = {
    Event.RECOGNISED: State.SERVED,
    Event.WRITTEN: State.SETTLING,
    Event.REMOVED: State.GONE,
}

MOVES: dict[State, dict[Event, State]] = {
    State.GONE: _IN_ANY_STATE | {Event.TOUCHED: State.CHECKING},
    State.SETTLING: _IN_ANY_STATE | {Event.TOUCHED: State.SETTLING, Event.RESTED: State.READING},
    State.READING: _IN_ANY_STATE
    | {Event.TOUCHED: State.SETTLING, Event.HASHED: State.SERVED, Event.UNREADABLE: State.SETTLING},
    State.CHECKING: _IN_ANY_STATE
    | {
        Event.TOUCHED: State.CHECKING,
        Event.HASHED: State.SERVED,
        Event.DIFFERS: State.SETTLING,
        Event.UNREADABLE: State.SETTLING,
    },
    State.SERVED: _IN_ANY_STATE
    | {
        Event.TOUCHED: State.CHECKING,
        Event.DOUBTED: State.CHECKING,
        Event.UNREADABLE: State.SETTLING,
    },
}
"""An event that a state does not list changes nothing."""
