"""What the figures of `curve` and `estimate` share: their formats, and how they are saved."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srds.common.model.errors import InputError
from srds.common.model.text import quoted
from srds.common.store.storage import drafted
from srds.launch.workspace import check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With no date in it, the same figure is the same file.
_METADATA: dict[str, dict[str, None]] = {
    ".png": {},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
}
FIGURE_SUFFIXES = tuple(_METADATA)
# Text stays text, and a PDF has the TrueType fonts that publishers ask for.
_STYLE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "srds", "pdf.fonttype": 42}


def check_output(path: Path, suffixes: Sequence[str] = FIGURE_SUFFIXES) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{quoted(path)} must end in {', '.join(suffixes)}")
    check_writable(path)


def save_figure(figure: "Figure", path: Path) -> None:
    import matplotlib  # Imported late: it takes most of a second.

    suffix = path.suffix.lower()
    with drafted(path) as draft, matplotlib.rc_context(_STYLE):
        figure.savefig(draft, format=suffix[1:], metadata=_METADATA[suffix])
