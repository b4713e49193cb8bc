"""What the placements raise."""

from srds.common.model.errors import InputError


class PlacementTooLargeError(InputError):
    """The placement would have more subfiles than its limit. A coarser one can still be built."""
