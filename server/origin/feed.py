"""The origins' part in each of the publisher's turns: what was fetched enters the catalogue."""

from collections.abc import Iterable

from srds.common.store.digest import BLOCK_BYTES
from srds.server.library.contents import Contents
from srds.server.library.sources import Source
from srds.server.origin.store import OriginStore


def take_fetched(
    store: OriginStore, contents: Contents, suspects: Iterable[Source], now: float
) -> bool:
    """Bring the contents into line with the store, once it has checked the `suspects`.

    Returns whether small files came, and no others. Their clients should not wait for tiers to
    be chosen, whereas a large file should have its tier before its download starts.
    """
    for source in suspects:
        store.verify(source.name)
    sizes = []
    for name, file in store.take_changes().items():
        if file:
            contents.add(file, now)
            sizes.append(file.fingerprint[0])
        else:
            contents.withdraw(name, now, for_good=True)
    return bool(sizes) and max(sizes) <= BLOCK_BYTES
