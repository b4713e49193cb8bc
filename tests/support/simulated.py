"""The in-memory network, set up in one line."""

from srds.common.model.settings import Settings, Tuning
from srds.sim.memory_network import MemoryNetwork
from support.networks import PAPER


def simulated(library, network=PAPER, tuning=None, *, ranking=None, full=True, **settings):
    """With every cache `full`. The server's state lies beside the library."""
    timers = Tuning(**{"frame_bytes": 2000, "window_frames": 2} | (tuning or {}))
    state = library.with_name("state")
    net = MemoryNetwork(network, Settings(**settings), timers, library, state, 0, ranking)
    if full:
        net.settle()
    return net


def fetch_together(net, wants):
    """Each user's result: bytes, or an error."""
    return finish(net, [net.fetch(user, name, party=len(wants)) for user, name in wants.items()])


def finish(net, fetches):
    net.run_until(lambda: all(fetch.result is not None for fetch in fetches))
    return {fetch.user: fetch.result for fetch in fetches}


def sent(net, counter):
    """A counter's total over the server's links."""
    return sum(getattr(link.sent, counter) for link in net.server.links.values())


def pass_time(net, seconds):
    until = net.now + seconds
    net.run_until(lambda: net.now >= until)
