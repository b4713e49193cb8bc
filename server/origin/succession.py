"""What follows when a response replaces others: whether the origin has changed, and the
validators by which a client tells the new content from the old."""

from collections.abc import Sequence

from msgspec.structs import replace

from srds.common.origin.caching import MISSING
from srds.common.origin.fields import unix_time
from srds.common.origin.head import Head
from srds.server.library.digests import date_of
from srds.server.origin.stored import Stored

_LOST = (*MISSING, 403)  # S3 answers 403 for what it lacks.


def is_news(new: Stored, olds: Sequence[Stored]) -> bool:
    """Whether the origin is seen to have changed, or to lack a file that some index may name."""
    if not olds:
        return new.head.status in _LOST
    return any(_content(old) != _content(new) for old in olds)


def as_successor(new: Stored, olds: Sequence[Stored]) -> Stored:
    """Other content gets a later date and another tag than the old, whatever the origin says."""
    head, fields = new.head, new.head.fields
    old = max(olds, key=lambda one: one.head.modified_s, default=None)
    now_s = unix_time(fields.get("date", "")) or int(head.asked_s)
    if old and _content(old) == _content(new):
        modified_s = old.head.modified_s
    elif head.location and not old:
        modified_s = 0
    else:
        claimed_s = unix_time(fields.get("last-modified", "")) or now_s
        modified_s = date_of(claimed_s, old.head.modified_s if old else 0, now_s)
    reuses_tags = any(one.head.reuses_tags or _has_its_tag(one.head, head) for one in olds)
    return replace(new, head=replace(head, modified_s=modified_s, reuses_tags=reuses_tags))


def _has_its_tag(old: Head, new: Head) -> bool:
    tag = new.fields.get("etag")
    return bool(tag) and old.key != new.key and old.fields.get("etag") == tag


def _content(stored: Stored) -> tuple[object, ...]:
    """The text of an error may differ each time, and so may the query of a signed URL."""
    head = stored.head
    return head.status, head.key if head.status < 300 else b"", head.location
