"""Where in its file each download starts. A log says only how many bytes were sent."""

import numpy as np

from srds.coding.model.arrays import Bools, Floats, Ints

_PAUSE_S = 3600  # A player or a resumed download goes on within this. Later, it starts again.


def offsets_of(times: Floats, clients: Ints, files: Ints, sent: Ints, is_range: Bools) -> Ints:
    """A range (status 206) goes on where that client's last download of the file ended.

    So a film that is read in ranges is as long as they are together, and none repeats another.
    If the file's size is certain, a range that would pass its end starts it again.
    """
    offsets = np.zeros(len(times), np.int64)
    if not is_range.any():
        return offsets
    in_ranged_file = np.isin(files, files[is_range])
    whole = in_ranged_file & ~is_range
    sizes = _certain_sizes(files[whole], sent[whole])
    last: dict[tuple[int, int], tuple[float, int]] = {}
    rows = np.flatnonzero(in_ranged_file)
    columns = (column[rows].tolist() for column in (times, clients, files, sent, is_range))
    for row, time, client, file, length, goes_on in zip(rows.tolist(), *columns, strict=True):
        before, start = last.get((client, file), (time, 0))
        past_the_end = file in sizes and start + length > sizes[file]
        if not goes_on or time - before > _PAUSE_S or past_the_end:
            start = 0
        offsets[row], last[client, file] = start, (time, start + length)
    return offsets


def _certain_sizes(files: Ints, sent: Ints) -> dict[int, int]:
    """One answer may have been cut short. If the longest was sent twice, it is the whole file."""
    pairs, counts = np.unique(np.column_stack([files, sent]), axis=0, return_counts=True)
    longest = {file: (size, n) for (file, size), n in zip(pairs.tolist(), counts, strict=True)}
    return {file: size for file, (size, count) in longest.items() if count > 1}
