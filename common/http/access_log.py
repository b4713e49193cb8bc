"""A line for each response, in the combined format of nginx and Apache."""

import functools
import logging
import os
import re
import time
from datetime import UTC, datetime
from pathlib import Path

from srds.common.http.messages import Request
from srds.common.model.errors import InputError, with_cure
from srds.common.model.text import quoted

CLIENT_LEFT = 499  # nginx's status for a request whose client left before any answer.
_MONITORING = (b"/health", b"/status")  # Polled all day, so they would pass for popular files.
_UNSAFE = re.compile(r'[^ -~]|["\\]')
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905

_log = logging.getLogger(__name__)


class AccessLog:
    """Each line is appended at once to whatever file has the name then. So logrotate may rename,
    remove or truncate the file with no signal, and several nodes may share it."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._failing = False
        try:
            self._append(b"")
        except OSError as error:
            raise InputError(self._complaint(error)) from None

    def add(self, request: Request, status: int, body_bytes: int) -> None:
        if status == 200 and request.path in _MONITORING:
            return
        target, headers = request.target.decode("latin-1"), request.headers
        asked = f"{request.method} {target} HTTP/{request.version}" if request.method else ""
        line = (
            f"{request.client or '-'} - - [{_local_time(int(time.time()))}] {_field(asked)} "
            f"{status} {body_bytes} {_field(headers.get('referer', ''))} "
            f"{_field(headers.get('user-agent', ''))}\n"
        )
        try:
            self._append(line.encode())
            self._failing = False
        except OSError as error:  # Clients are served all the same.
            if not self._failing:
                _log.warning("%s", self._complaint(error))
            self._failing = True

    def _append(self, line: bytes) -> None:
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        descriptor = os.open(self._path, flags, 0o640)
        try:
            os.write(descriptor, line)
        finally:
            os.close(descriptor)

    def _complaint(self, error: OSError) -> str:
        return f"cannot write the access log {quoted(self._path)}: {with_cure(error)}"


def _field(text: str) -> str:
    """Escaped as nginx does, so that no client can end the field or steer a terminal."""
    escaped = _UNSAFE.sub(lambda found: f"\\x{ord(found[0]):02X}", text)
    return f'"{escaped or "-"}"'


@functools.lru_cache(1)
def _local_time(unix_time: int) -> str:
    """The month is in English whatever the locale."""
    moment = datetime.fromtimestamp(unix_time, UTC).astimezone()
    return moment.strftime(f"%d/{_MONTHS[moment.month - 1]}/%Y:%H:%M:%S %z")
