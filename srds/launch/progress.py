"""Progress on standard error, shown only once work has taken a while."""

import sys
import threading

_DELAY_S = 3.0
_TERMINAL_PERIOD_S = 0.2
_LOG_PERIOD_S = 5.0


class Progress:
    """A bar on a terminal, and a line every few seconds in a log. It ticks by itself."""

    def __init__(self, doing: str, *, shown: bool = True) -> None:
        self._state: tuple[str, float, float, str] = (doing, 0, 0, "B")
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._shown = shown

    def update(self, doing: str, done: float = 0, total: float = 0, unit: str = "B") -> None:
        self._state = (doing, min(done, total), total, unit)

    def __enter__(self) -> "Progress":
        if self._shown:
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        if self._shown:
            self._thread.join(1.0)

    def _show(self) -> None:
        terminal, elapsed_s = sys.stderr.isatty(), 0.0
        pause_s = _DELAY_S
        while not self._stop.wait(pause_s):
            from tqdm import tqdm  # Imported late: most commands end before anything shows.

            elapsed_s += pause_s
            doing, done, total, unit = self._state
            bar = (
                ": {percentage:3.0f}%|{bar:20}| {n_fmt}{unit} of {total_fmt}{unit}" if total else ""
            )
            line = tqdm.format_meter(
                done,
                total,
                elapsed_s,
                prefix=doing[:70],
                ascii=True,
                unit=unit,
                unit_scale=True,
                bar_format="{desc}" + bar + " [{elapsed}]",
            )
            print(
                f"\r{line}\x1b[K" if terminal else line + "\n", end="", file=sys.stderr, flush=True
            )
            pause_s = _TERMINAL_PERIOD_S if terminal else _LOG_PERIOD_S
        if terminal and elapsed_s:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
