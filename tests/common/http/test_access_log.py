"""The log of a port's responses."""

import asyncio
import re

import pytest

from srds.common.http.access_log import AccessLog
from srds.common.http.messages import text
from srds.common.model.errors import InputError
from support.commands import run, wait_until
from support.pages import paused_client, serving
from support.service import http


async def pages(request):
    if request.path == b"/never":
        await asyncio.Event().wait()
    return text("four")


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir(0o755)
    return tmp_path / "logs/access.log"


def lines(path, count):
    wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") == count)
    return [re.sub(r"\[.*?\]", "[]", line) for line in path.read_text("ascii").splitlines()]


def test_each_request_is_one_line_of_plain_text(log):
    with serving(pages, access_log=AccessLog(log)) as url:
        http(url + '/a%0a"b\\?c', Referer='x" 200 9 "', User_Agent="caf\xe9\t\x9b")
        http(url + "/a", "HEAD", User_Agent="")
        with paused_client(url) as junk:
            junk.sendall(b"\x1b[2J\n")
            lines(log, 3)
        paused_client(url, "/never").close()
        assert lines(log, 4) == [
            r'127.0.0.1 - - [] "GET /a%0a\x22b\x5C?c HTTP/1.1" 200 5 "x\x22 200 9 \x22" '
            r'"caf\xE9\x09\x9B"',
            '127.0.0.1 - - [] "HEAD /a HTTP/1.1" 200 0 "-" "-"',
            '127.0.0.1 - - [] "-" 400 61 "-" "-"',
            '127.0.0.1 - - [] "GET /never HTTP/1.1" 499 0 "-" "-"',
        ]


@pytest.mark.parametrize("way", ["create", "nocreate", "copytruncate"])
def test_logrotate_can_turn_it_with_no_signal(log, tmp_path, way):
    (config := tmp_path / "conf").write_text(f"{log} {{\n rotate 1\n {way}\n}}\n")
    config.chmod(0o644)
    with serving(pages, access_log=AccessLog(log)) as url:
        http(url + "/before")
        lines(log, 1)
        run("logrotate", "--force", "--state", tmp_path / "state", config)
        http(url + "/after")
        assert lines(log, 1)[0].startswith('127.0.0.1 - - [] "GET /after ')
    assert "/before" in lines(log.with_suffix(".log.1"), 1)[0]


def test_a_log_that_cannot_be_written_is_refused_at_first_and_later_only_reported(log, caplog):
    with serving(pages, access_log=AccessLog(log)) as url:
        log.unlink()
        log.parent.rmdir()
        assert [http(url).status for _ in range(3)] == [200] * 3
    assert caplog.text.count("cannot write the access log") == 1
    with pytest.raises(InputError, match="cannot write the access log"):
        AccessLog(log)
