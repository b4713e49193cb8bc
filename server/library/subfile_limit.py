"""The limit on subfiles that a new deployment takes from its files' size, and then keeps."""

import contextlib
from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from srds.coding.placements.grouped import fitted_to_files
from srds.common.model.network import Network
from srds.common.model.packing import FormatError, pack, unpack
from srds.common.model.settings import Settings
from srds.common.store.storage import Folder, load


class _StoredLimit(Struct):
    format: Literal[1]
    max_subfiles: Annotated[int, Meta(ge=1)]


def with_subfile_limit(
    settings: Settings, network: Network, state: Folder, sizes: Iterable[int]
) -> Settings:
    """Another limit would mean other caches, so a state that has a catalogue never gets one."""
    if settings.placement != "grouped" or settings.max_subfiles:
        return settings
    with contextlib.suppress(FormatError):
        return replace(
            settings, max_subfiles=unpack(load(state, "subfiles"), _StoredLimit).max_subfiles
        )
    if state.fingerprint("catalogue"):
        return settings
    fitted = fitted_to_files(settings, network, sizes)
    if fitted.max_subfiles:
        state.save("subfiles", pack(_StoredLimit(1, fitted.max_subfiles)))
    return fitted
