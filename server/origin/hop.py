"""One URL on a request's way through redirects."""

import functools
from dataclasses import dataclass

from srds.common.origin.head import OriginRequest
from srds.common.origin.urls import resource_of


@dataclass(frozen=True)
class Hop:
    """`target` is None if the URL lies outside the request's origin. The hop is `personal` if a
    response for one client alone has led to it."""

    request: OriginRequest
    url: str
    target: str | None
    personal: bool = False

    @functools.cached_property
    def resource(self) -> bytes:
        return resource_of(self.request.origin, self.url)
