"""`srds up --upload`, with every other setting at its default."""

import pytest

from support.commands import MIB, make_library, wait_until
from support.service import up


@pytest.mark.slow
def test_neighbours_serve_a_lone_download(library, tmp_path):
    contents = make_library(library, [6 * MIB] * 3)
    with up(library, tmp_path / "state", "--upload", "20Mbit/s") as net:

        def uploaded():
            links = [link for link in net.status()["links"] if link["from"].startswith("user")]
            return {link["from"]: link["payload_bytes"] for link in links if link["payload_bytes"]}

        wait_until(lambda: net.status()["ready"], period_s=0.2)
        assert net.get("user-1", "file-1").body == contents["file-1"]
        lacked, from_server = 4 * MIB, net.sent("payload_bytes")
        assert from_server < lacked
        wait_until(lambda: from_server + sum(uploaded().values()) >= lacked, period_s=0.2)
        # user-6 shares no relay with user-1.
        assert uploaded().keys() <= {"user-2", "user-3", "user-4", "user-5"}
