"""What to tell an operator whose stripes make clients wait long for their first byte."""

from srds.common.model.text import human_bytes

_LONG_BYTES = 8 << 20
_EXAMPLE_MEGABITS = 20


def stripe_advice(stripe_bytes: int, longest_file: int | None) -> str | None:
    """`longest_file` is None where it is not known."""
    wait_bytes = stripe_bytes if longest_file is None else min(stripe_bytes, longest_file)
    if wait_bytes <= _LONG_BYTES:
        return None
    seconds = 8e-6 * wait_bytes / _EXAMPLE_MEGABITS
    return (
        f"this placement has so many subfiles that a stripe is {human_bytes(stripe_bytes)}. The "
        "first byte of a download may wait for all of its stripe, of which one link of "
        f"{_EXAMPLE_MEGABITS} Mbit/s carries {human_bytes(wait_bytes)} in {seconds:.0f} s. For "
        "stripes of 2 MiB, at a higher load, choose --scheme srds --placement grouped "
        "--max-subfiles 256"
    )
