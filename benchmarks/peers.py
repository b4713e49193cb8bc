"""What an engineer would run instead: nginx or apt-cacher-ng at each user, on the same links."""

import contextlib
import shutil
import threading
import time
import zlib

from benchmarks.clients import HTTP_PORT, Gateways
from benchmarks.nginx import nginx, origin_and_relays, running, upstream
from benchmarks.rounds import MIB

_SHARD_PORT = HTTP_PORT + 1
_BLOCK_BYTES = 4096

_ZONE = "proxy_cache_path {folder} keys_zone={name}:16m max_size={size} inactive=30d;"
_CACHED = """
    proxy_cache {zone}; proxy_cache_key $uri{range}; proxy_cache_valid 200 206 30d;
    proxy_cache_lock on; proxy_cache_lock_timeout 600s; proxy_cache_lock_age 600s;
    proxy_cache_revalidate on; proxy_set_header Range {range}; proxy_set_header Connection "";
"""
# nginx trims its caches when an entry expires, or else every ten seconds. In a cache as small as
# these, that would be a fifth more disk. Entries that expire all the time make it every second.
_TICK_ZONE = "proxy_cache_path {folder} keys_zone=tick:1m inactive=2s;"
_TICK = f"""
    location /tick {{
        proxy_cache tick; proxy_cache_valid 1d; proxy_pass http://127.0.0.1:{HTTP_PORT}/ok;
    }}
    location /ok {{ return 200 ok; }}
"""
_HELD_OR_ABOVE = """
    server {{
        listen {port}; root {root}; location /files/ {{ try_files $uri @above; }}
        location @above {{ proxy_pass http://above; proxy_set_header Connection ""; }}
    }}
"""
_FIRST_TRIM_S, _TRIM_S = 10, 2


class _Peer(Gateways):
    """A program at each user, in front of nginx as the origin and as the relays."""

    def __init__(self, folder, spaces):
        self.library, self.network = folder / "library", spaces.network
        self._folder, self._spaces = folder, spaces
        self._work = folder / type(self).__name__

    def __enter__(self):
        self._work.mkdir()
        with contextlib.ExitStack() as undo:
            undo.callback(shutil.rmtree, self._work)
            undo.enter_context(origin_and_relays(self._folder, self._spaces))
            for user in self.network.users:
                undo.enter_context(self._program(user))
                self.socket_to(user).close()
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_):
        self._undo.close()

    def socket_to(self, user):
        return self._spaces.connect(user, ("127.0.0.1", HTTP_PORT))


class LocalCaches(_Peer):
    """nginx with `proxy_cache`, slices and the cache lock, and `disk_bytes` at each user."""

    def __init__(self, folder, spaces, disk_bytes):
        super().__init__(folder, spaces)
        self._disk_bytes = disk_bytes
        sizes = {path: path.stat().st_size for path in self.library.rglob("*") if path.is_file()}
        self._slices = {
            f"/files/{path.relative_to(self.library)}bytes={at}-{at + MIB - 1}": min(MIB, size - at)
            for path, size in sizes.items()
            for at in range(0, size, MIB)
        }

    def __enter__(self):
        super().__enter__()
        stop = threading.Event()
        (ticking := threading.Thread(target=self._tick, args=(stop,))).start()
        self._undo.callback(ticking.join)
        self._undo.callback(stop.set)
        self._trims_from = time.monotonic() + _FIRST_TRIM_S
        return self

    def rest(self):
        """Wait until each cache is within its size, and is kept so."""
        time.sleep(max(_TRIM_S, self._trims_from - time.monotonic()))

    def _tick(self, stop):
        while not stop.wait(0.25):
            for user in self.network.users:
                self.read(user, f"/tick?{time.monotonic()}")

    def _zone(self, user, name, file_bytes):
        """nginx counts its header and whole blocks against `max_size`, so it is given a block more
        for each slice that fits: it then holds `file_bytes` of files."""
        slices = 2 + file_bytes * len(self._slices) // sum(self._slices.values())
        size = file_bytes + slices * _BLOCK_BYTES
        return _ZONE.format(folder=self._work / f"{user}.{name}", name=name, size=size)

    def _program(self, user):
        above = [self._spaces.addresses[relay] for relay in self.network.above(user)]
        top, serve = self._caching(user)
        top += upstream("above", above) + _TICK_ZONE.format(folder=self._work / f"{user}.tick")
        server = (
            f"server {{ listen {HTTP_PORT}; location /files/ {{ slice 1m; {serve} }} {_TICK} }}"
        )
        return nginx(self._work, self._spaces, user, top + server)

    def _caching(self, user):
        """What goes at the top of the configuration, and how a slice is served."""
        serve = "proxy_pass http://above;" + _CACHED.format(zone="own", range="$slice_range")
        return self._zone(user, "own", self._disk_bytes), serve


class ShardedCaches(LocalCaches):
    """Each slice belongs to one user, by its hash, and the others fetch it from there.

    The disk that a user's shard leaves spare caches other users' slices. It is for one relay.
    """

    def _caching(self, user):
        users = self.network.users
        shards = [f"{self._spaces.addresses[other]}:{_SHARD_PORT}" for other in users]
        own = users.index(user)
        shard_bytes = sum(n for key, n in self._slices.items() if _shard(key, len(users)) == own)
        top = upstream("shards", shards, "hash $uri$slice_range;")
        top += self._zone(user, "shard", self._disk_bytes)
        held = "proxy_pass http://above;" + _CACHED.format(zone="shard", range="$http_range")
        top += f"server {{ listen {_SHARD_PORT}; location /files/ {{ {held} }} }}"
        serve = "proxy_pass http://shards;"
        if shard_bytes >= self._disk_bytes:
            serve += 'proxy_set_header Range $slice_range; proxy_set_header Connection "";'
            return top, serve
        top += self._zone(user, "spare", self._disk_bytes - shard_bytes)
        top += f"map $upstream_addr $is_own {{ default 0; {shards[own]} 1; }}"
        serve += _CACHED.format(zone="spare", range="$slice_range") + "proxy_no_cache $is_own;"
        return top, serve


def _shard(key, count):
    """The server that nginx's `hash` directive chooses."""
    return (zlib.crc32(key.encode()) >> 16 & 0x7FFF) % count


class TopFiles(_Peer):
    """nginx at each user, which has these files on its disk and passes on requests for the rest."""

    def __init__(self, folder, spaces, names):
        super().__init__(folder, spaces)
        self._names = names

    def _program(self, user):
        (held := self._work / f"{user}.held" / "files").mkdir(parents=True)
        for name in self._names:
            (held / name).hardlink_to(self.library / name)
        above = [self._spaces.addresses[relay] for relay in self.network.above(user)]
        server = _HELD_OR_ABOVE.format(port=HTTP_PORT, root=held.parent)
        return nginx(self._work, self._spaces, user, upstream("above", above) + server)


class AptCachers(_Peer):
    """apt-cacher-ng at each user, for the repository under /files/debian."""

    def _program(self, user):
        (work := self._work / user).mkdir()
        relay = self._spaces.addresses[self.network.above(user)[0]]
        (work / "acng.conf").write_text(
            f"CacheDir: {work}\nLogDir: {work}\nSocketPath: {work}/socket\nForeGround: 1\n"
            f"SupportDir: /usr/lib/apt-cacher-ng\nBindAddress: 127.0.0.1\nPort: {HTTP_PORT}\n"
            f"Remap-debian: /files/debian ; http://{relay}/files/debian\n"
        )
        return running(self._spaces.command(user, "apt-cacher-ng", "-c", work))
