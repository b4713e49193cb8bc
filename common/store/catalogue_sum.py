"""A hash of a whole catalogue, which the server signs at every change. Any node can then pass its
catalogue on, and the node that gets it verifies that one signature.

It is the sum of a long hash of each item (Bellare and Micciancio, "A new paradigm for
collision-free hashing", 1997), so a change costs only its own size.
"""

from collections.abc import Iterable, Iterator

from blake3 import blake3

from srds.common.model.packing import pack, unpack
from srds.common.origin.head import Head
from srds.common.store.catalogue import Catalogue, Scope
from srds.common.store.changes import Change

# Wagner's attack finds items with a given sum of n bits in about 2^(2√n) steps: here 2^128.
_SUM_BYTES = 512
_MODULUS = 1 << 8 * _SUM_BYTES


def sum_of(catalogue: Catalogue) -> int:
    names = catalogue.by_name.keys() | catalogue.unsettled
    return _sum(_items(catalogue, names, catalogue.absent, catalogue.heads))


def sum_after(change: Change, before: Catalogue, after: Catalogue, sum_before: int) -> int:
    names = {one.name for one in change.entries}
    names.update(change.removed, change.unsettled, change.settled)
    resources = {one.resource for one in change.heads} | {one[0] for one in change.removed_heads}
    touched = names, set(change.keys()), resources
    return (sum_before - _sum(_items(before, *touched)) + _sum(_items(after, *touched))) % _MODULUS


def signed_part(catalogue: Catalogue, total: int) -> bytes:
    tiers = [catalogue.tiers[tier] for tier in sorted(catalogue.tiers)]
    numbers = catalogue.serial, catalogue.numbers, catalogue.stripe_bytes
    scope = unpack(pack(catalogue.scope), Scope)
    sites = list(catalogue.sites.values())
    return pack(("catalogue", numbers, tiers, scope, sites, total.to_bytes(_SUM_BYTES)))


def _items(
    catalogue: Catalogue, names: Iterable[bytes], keys: Iterable[bytes], resources: Iterable[bytes]
) -> Iterator[tuple[str, object]]:
    for name in names:
        if entry := catalogue.by_name.get(name):
            yield "entry", entry
        if name in catalogue.unsettled:
            yield "unsettled", name
    for key in keys:
        if entry := catalogue.absent.get(key):
            yield "absent", entry
    for resource in resources:
        for head in catalogue.heads.get(resource) or ():
            yield "head", unpack(pack(head), Head)  # As a node has it, with 0.0 for a time of 0.


def _sum(items: Iterable[object]) -> int:
    return sum(int.from_bytes(blake3(pack(item)).digest(_SUM_BYTES)) for item in items) % _MODULUS
