"""Nodes started one by one, with a tap on each server link through which faults are injected."""

import contextlib
import signal
import socket
import subprocess
import threading
import time

from srds.common.model.config import Config
from srds.common.model.settings import Settings, Tuning
from srds.common.net.keys import provide_keys
from support.commands import SRDS, wait_until
from support.service import Service


def listener():
    return socket.create_server(("127.0.0.1", 0))


class Tap:
    """Passes a TCP connection on. `passed` counts the bytes going down, from `target`.
    With `bytes_per_s` set, they go no faster."""

    def __init__(self, target):
        self.target, self.passed, self.cut = target, 0, False
        self.bytes_per_s = None
        self._listener, self._trap = listener(), None
        self.address = self._listener.getsockname()
        threading.Thread(target=self._accept, daemon=True).start()

    def after(self, count, action):
        """Call `action` with the chunk that comes after `count` more bytes, before passing it on.

        Returns an event that is set once it has been called.
        """
        self._trap = (self.passed + count, action, done := threading.Event())
        return done

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                lower = self._listener.accept()[0]
                try:
                    upper = socket.create_connection(self.target)
                except OSError:
                    lower.close()
                    continue
                for ends in ((upper, lower, True), (lower, upper, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, down):
        with contextlib.suppress(OSError), source:
            while chunk := bytearray(source.recv(1 << 16)):
                self.passed += len(chunk) * down
                if down and (trap := self._trap) and self.passed > trap[0] and len(chunk) > 1000:
                    self._trap = None
                    trap[1](chunk)
                    trap[2].set()
                if down and self.bytes_per_s:
                    time.sleep(len(chunk) / self.bytes_per_s)
                if not self.cut:
                    sink.sendall(chunk)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class ByHand(Service):
    def __init__(self, library, network, options=(), tuning=None, **settings):
        self.library, self.folder, self.network = library, library.with_name("site"), network
        self._options, self._settings = options, Settings(**settings)
        # Small frames and windows, so that a fault finds most of a small file still unsent.
        defaults = {"frame_bytes": 16_384, "window_frames": 2, "link_timeout_s": 3, "window_s": 0.3}
        self._tuning = Tuning(**defaults | (tuning or {}))
        self.roles = (
            {"server": "server"}
            | dict.fromkeys(network.relays, "relay")
            | dict.fromkeys(network.users, "user")
        )
        self.data = {name: listener() for name in ("server", *network.relays)}
        self._http = {name: listener() for name in self.roles}
        self.taps = {relay: Tap(self.data["server"].getsockname()) for relay in network.relays}
        self.processes = {}
        super().__init__(
            {n: f"http://127.0.0.1:{s.getsockname()[1]}" for n, s in self._http.items()}
        )
        provide_keys(network, self.folder / "keys")

    def start(self, *names, **options):
        """The named nodes, or all of them: users first, since any order must do."""
        for name in names or reversed(self.roles):
            addresses = {node: held.getsockname() for node, held in self.data.items()}
            if name in self.taps:
                addresses["server"] = self.taps[name].address
            written = {node: f"{host}:{port}" for node, (host, port) in addresses.items()}
            config = self.folder / f"{name}.toml"
            config.write_bytes(
                Config.of(self.network, self._settings, self._tuning, written).to_toml()
            )
            sockets = {"http": self._http[name]} | (
                {"listen": self.data[name]} if name in self.data else {}
            )
            command = [
                *SRDS,
                self.roles[name],
                self.library if name == "server" else f"--name={name}",
            ]
            command += ["--config", config, *self._options]
            command += [f"--{option}=fd:{held.fileno()}" for option, held in sockets.items()]
            self.processes[name] = subprocess.Popen(
                command, pass_fds=[held.fileno() for held in sockets.values()], **options
            )

    def kill(self, name, number=signal.SIGKILL):
        (process := self.processes.pop(name)).send_signal(number)
        return process.wait(10)

    def restart(self, name):
        self.kill(name)
        self.start(name)

    def wait_ready(self):
        wait_until(lambda: self.status()["ready"], period_s=0.1)

    def cache_files(self, node):
        return sorted((self.folder / "state" / node / "cache").iterdir())

    def close(self):
        for name in list(self.processes):
            self.kill(name)
        for held in (*self.taps.values(), *self.data.values(), *self._http.values()):
            held.close()
