"""Counts requests, and decides what is cached.

Other packages use only the names here, so a replayed log meets the very policy that a server runs.
"""

from srds.server.popularity.change_cost import bytes_to_send
from srds.server.popularity.start_counts import pack_counts
from srds.server.popularity.tiering import Tiering

__all__ = ["Tiering", "bytes_to_send", "pack_counts"]
