"""A deployment written by `srds init`, whose nodes any installation of srds can run.

It uses only commands and HTTP, so it works for an earlier release as it does for today's code.
"""

import contextlib
import re
import signal
import socket
import subprocess

import tomli_w

from support.by_hand import Tap, listener
from support.commands import invoke, wait_until
from support.service import Service, Up


@contextlib.contextmanager
def up(install, library, state, *options):
    """`srds up` of that installation."""
    command = [*install.command, "up", library, "--state", state, "--json", *map(str, options)]
    with (
        open(state.with_suffix(".log"), "wb") as log,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, env=install.environment
        ) as process,
    ):
        try:
            yield Up(process, state)
        finally:
            process.terminate()


def _network_options(network, file):
    if degree := network.combination_degree:
        return "-H", len(network.relays), "-r", degree
    relays = {relay: {"users": network.below(relay)} for relay in network.relays}
    file.write_text(tomli_w.dumps({"relays": relays}))
    return "--network", file


class Site(Service):
    """All relays reach the server through `tap`. Each node's log is kept over its restarts."""

    def __init__(self, install, folder, library, network, *options):
        self.folder, self.library, self.network = folder, library, network
        self.roles = {"server": "server"} | dict.fromkeys(network.relays, "relay")
        self.data = {name: listener() for name in self.roles}
        self.roles |= dict.fromkeys(network.users, "user")
        self._http = {name: listener() for name in self.roles}
        self.tap = Tap(self.data["server"].getsockname())
        self.processes = {}
        super().__init__(
            {n: f"http://127.0.0.1:{s.getsockname()[1]}" for n, s in self._http.items()}
        )
        ports = {name: held.getsockname()[1] for name, held in self.data.items()}
        ports["server"] = self.tap.address[1]
        install.run(
            *("init", folder, *_network_options(network, folder.with_suffix(".toml"))),
            *(f"--address={name}=127.0.0.1:{port}" for name, port in ports.items()),
            *options,
        )

    def open_to_anyone(self, name):
        """Its HTTP port is to listen on every address."""
        self._http[name].close()
        self._http[name] = socket.create_server(("0.0.0.0", 0))
        self.urls[name] = f"http://127.0.0.1:{self._http[name].getsockname()[1]}"

    def start(self, install, *names, options=(), **popen):
        for name in names or self.roles:
            sockets = {"http": self._http[name]}
            sockets |= {"listen": self.data[name]} if name in self.data else {}
            command = [*install.command, self.roles[name], f"--config={self.folder}/srds.toml"]
            command += filter(None, [self.library if name == "server" else f"--name={name}"])
            command += options
            command += [f"--{option}=fd:{held.fileno()}" for option, held in sockets.items()]
            with open(self.folder / f"{name}.log", "ab") as log:
                self.processes[name] = subprocess.Popen(
                    command,
                    stderr=log,
                    pass_fds=[held.fileno() for held in sockets.values()],
                    env=install.environment,
                    **popen,
                )

    def update(self, network, *options):
        """Run `srds init --update`, and give the nodes that join their sockets."""
        for name in set(network.relays + network.users) - self.roles.keys():
            self.roles[name] = "relay" if name in network.relays else "user"
            self._http[name] = listener()
            self.urls[name] = f"http://127.0.0.1:{self._http[name].getsockname()[1]}"
            if name in network.relays:
                self.data[name] = listener()
                options += (f"--address={name}=127.0.0.1:{self.data[name].getsockname()[1]}",)
        self.network, links = network, _network_options(network, self.folder.with_suffix(".toml"))
        return invoke("init", self.folder, "--update", *links, *options).stdout

    def reload(self, *names):
        """Send SIGHUP, and wait until each of these nodes has logged what it makes of it."""
        for name in names:
            logged = len(self.log(name))
            self.processes[name].send_signal(signal.SIGHUP)
            wait_until(lambda n=name, at=logged: re.search("reload|is refused", self.log(n)[at:]))

    def stop(self, *names):
        for process in [self.processes.pop(name) for name in names or list(self.processes)]:
            process.kill()
            process.wait()

    def wait_ready(self):
        wait_until(lambda: self.status()["ready"], 120, period_s=0.2)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def received(self, counter="payload"):
        """What each user has counted on its links since it started."""
        return {
            user: sum(end["received"][counter] for end in self.status(user)["links"])
            for user in self.network.users
        }

    def close(self):
        self.stop()
        for held in (self.tap, *self.data.values(), *self._http.values()):
            held.close()
