"""`python -m benchmarks.probed FILE ARGUMENTS...`: a node that notes its loop's longest stall.

FILE gets the stall in seconds, then the most processor time that the process used in one.
"""

import sys
import threading
import time
from pathlib import Path

from srds.cli.main import main
from srds.common.net.loop import Loop


def probe(loop, record):
    longest = (0.0, 0.0)
    while True:
        began, used = time.monotonic(), time.process_time()
        time.sleep(0.02)  # Timed too: another thread may hold the interpreter meanwhile.
        loop.call(lambda: None)
        stall = (time.monotonic() - began - 0.02, time.process_time() - used)
        if longest != (longest := tuple(map(max, longest, stall))):
            record.write_text("{} {}".format(*longest))


def run_probed(loop, node, run=Loop.run):
    threading.Thread(target=probe, args=(loop, RECORD), daemon=True).start()
    run(loop, node)


if __name__ == "__main__":
    RECORD, Loop.run = Path(sys.argv.pop(1)), run_probed
    main()
