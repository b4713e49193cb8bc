"""The peer: nginx as origin and as relays, and curl fetching what a user has not cached."""

import contextlib
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from blake3 import blake3

_CONFIG = """
daemon off; user root; pid {prefix}.pid; error_log {prefix}.log;
worker_rlimit_nofile 8192; events {{ worker_connections 4096; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; keepalive_timeout 600;
    client_body_temp_path {prefix}; proxy_temp_path {prefix}; fastcgi_temp_path {prefix};
    uwsgi_temp_path {prefix}; scgi_temp_path {prefix};
    proxy_http_version 1.1; proxy_read_timeout 600;
    {http}
}}
"""
# A Debian repository's indexes are fresh for two minutes, and all else for a month.
_ORIGIN = """
    map $uri $fresh_for {{ default 30d; ~/dists/ 120s; }}
    server {{ listen 80; access_log {log}; expires $fresh_for;
              location /files/ {{ alias {library}/; }} }}
"""
_RELAY = """
    server { listen 80; location / {
        proxy_pass http://origin; proxy_set_header Connection "";
        proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;
    } }
"""


def download_seconds(folder, spaces, scenario):
    """From the requests to the last verified file. The parts are hashed, and not even joined."""
    network, work = scenario.network, folder / "nginx"
    work.mkdir(exist_ok=True)
    jobs = []
    for user, file in scenario.wanted.items():
        name, size = scenario.files.names[file], scenario.files.sizes[file]
        data = (folder / "library" / name).read_bytes()
        cached = int(size * scenario.budget().users[user])
        (work / f"{user}.0").write_bytes(data[:cached])
        jobs.append((user, name, cached, size, blake3(data).digest()))
    os.sync()

    def fetch(user, name, cached, size, digest):
        relays = [network.relays[relay] for relay in network.relays_of[user]]
        edges = [cached + (size - cached) * part // len(relays) for part in range(len(relays) + 1)]
        curls = []
        for part, relay in enumerate(relays):
            options = [
                "-fsS",
                "--noproxy",
                "*",
                "-m",
                600,
                "-r",
                f"{edges[part]}-{edges[part + 1] - 1}",
            ]
            url, output = (
                f"http://{spaces.addresses[relay]}/files/{name}",
                work / f"{user}.{part + 1}",
            )
            curls.append(
                subprocess.Popen(
                    spaces.command(network.users[user], "curl", *options, "-o", output, url)
                )
            )
        whole = blake3().update_mmap(work / f"{user}.0")
        for part, curl in enumerate(curls, 1):
            curl.wait()
            whole.update_mmap(work / f"{user}.{part}")
        if whole.digest() != digest:
            raise RuntimeError(f"nginx delivered a wrong {name}")

    with origin_and_relays(folder, spaces), ThreadPoolExecutor(len(jobs)) as pool:
        began = time.monotonic()
        list(pool.map(lambda job: fetch(*job), jobs))
        return time.monotonic() - began


@contextlib.contextmanager
def origin_and_relays(folder, spaces):
    """The library under /files/ on port 80 of the server, and of relays that keep nothing."""
    with origin(folder, spaces), contextlib.ExitStack() as relays:
        config = upstream("origin", [spaces.addresses["server"]]) + _RELAY
        for relay in spaces.network.relay_nodes:
            relays.enter_context(nginx(folder / "nginx", spaces, relay, config))
            spaces.connect(relay, ("127.0.0.1", 80)).close()
        yield


@contextlib.contextmanager
def origin(folder, spaces):
    """It logs each request to origin.log in the folder."""
    (work := folder / "nginx").mkdir(exist_ok=True)
    config = _ORIGIN.format(library=folder / "library", log=folder / "origin.log")
    with nginx(work, spaces, "server", config):
        spaces.connect("server", ("127.0.0.1", 80)).close()
        yield


def upstream(name, servers, method=""):
    listed = "".join(f"server {server};" for server in servers)
    return f"upstream {name} {{ {method} {listed} keepalive 16; keepalive_requests 1000000; }}"


def nginx(work, spaces, node, http):
    """One worker in the node's namespace. `http` goes into the block of that name."""
    prefix = work / node
    (config := work / f"{node}.conf").write_text(_CONFIG.format(prefix=prefix, http=http))
    return running(spaces.command(node, "nginx", "-e", "stderr", "-c", config))


@contextlib.contextmanager
def running(command):
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.terminate()
