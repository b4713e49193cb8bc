"""How long downloads wait for the users' uplinks, where one cache is sharded over their disks."""

import zlib

import numpy as np

from srds.coding.model.arrays import Floats
from srds.common.model.network import Network
from srds.replay.links import Requests

_SLICE_BYTES = 1 << 20  # As nginx is usually set to cut files.


def uplink_waits(requests: Requests, network: Network) -> Floats:
    """A file's slices go round the user's neighbours, from one that its name picks. Each sends
    them in the order of the requests. With no uplink stated, they are taken to need no time."""
    rates, waits = network.upload_rates, np.zeros(len(requests.times))
    shards = [network.helpers_near(user) for user in range(len(network.users))]
    free_at = [0.0] * len(network.users)
    rows = zip(*requests, strict=True) if network.upload_links else ()
    for number, (now, user, file, length, offset) in enumerate(rows):
        first, own = zlib.crc32(b"%d" % file) + offset // _SLICE_BYTES, shards[user]
        count, done_at = min(len(own), -(-length // _SLICE_BYTES)), now
        for holder in (own[(first + turn) % len(own)] for turn in range(count)):
            if holder != user:
                free_at[holder] = max(free_at[holder], now) + length / count / rates[holder]
                done_at = max(done_at, free_at[holder])
        waits[number] = done_at - now
    return waits
