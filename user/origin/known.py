"""The response that the catalogue has for a request. Any thread may look for one."""

from typing import NamedTuple

from srds.common.origin import caching, urls
from srds.common.origin.head import OriginRequest
from srds.common.store.catalogue import Catalogue, Entry
from srds.common.wire.origin_messages import Resolution, Use
from srds.user.origin.passing import PassingReader


class Found(NamedTuple):
    """Its body is the `entry`, or comes through `passing`, or is empty."""

    resolution: Resolution
    entry: Entry | None = None
    passing: PassingReader | None = None


def known_response(
    catalogue: Catalogue, request: OriginRequest, now_s: float, *, stale: bool = False
) -> Found | None:
    """Every redirect on the way must be fresh too. With `stale`, each need only be allowed to
    stand in for an origin that cannot be reached."""
    if not (origin := catalogue.origins.get(request.origin)):
        return None
    url, moved_s = origin.root + request.target, None
    path, heads = urls.without_query(url), catalogue.heads.get(urls.resource_of(origin.name, url))
    heads = heads or catalogue.heads.get(urls.former_resource(origin.root, request.target))
    for _ in range(urls.MAX_REDIRECTS + 1):
        if not (head := caching.select(heads or (), request.fields)):
            return None
        is_fresh = caching.is_fresh(head, request.fields, now_s, origin.changed_s)
        if not (is_fresh or (stale and caching.may_stand_in(head, now_s))):
            return None
        if urls.is_last_hop(url, head.location, is_first=moved_s is None):
            entry = catalogue.body_of(head)
            found = Found(Resolution(head, Use.STORED, path, moved_s), entry)
            return found if entry or not head.key else None
        path, heads = head.location, catalogue.heads.get(head.next_resource)
        moved_s = max(moved_s or 0, head.modified_s)
    return None
