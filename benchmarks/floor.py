"""The floor: bare pyzmq pipes in the network's shape, under CURVE, and nothing else but output."""

import itertools
import multiprocessing
import os
import time

import numpy as np
import zmq
from blake3 import blake3

_FRAME_BYTES = 256 << 10
_TIMEOUT_S = 120


def floor_seconds(folder, links, file_bytes, coding=False):
    """`links` are a run's results: each carries as many bytes here. Each user writes and hashes
    one file.

    With `coding`, the least that any coded delivery does besides is done too. The server reads two
    terms for each frame and XORs them. A user cancels one, and reads its cached part. Files of the
    library stand in for the caches. There are still no plans, headers, credits or checksums.
    """
    spawn = multiprocessing.get_context("spawn")
    frames = {(link.source, link.to): round(link.wire_bytes / _FRAME_BYTES) for link in links}
    nodes = list(dict.fromkeys(node for link in frames for node in link))
    keys = zmq.curve_keypair()
    with spawn.Manager() as manager:
        ports, barrier = manager.dict(), spawn.Barrier(len(nodes) + 1, timeout=_TIMEOUT_S)
        arguments = (frames, keys, ports, barrier, folder, file_bytes, coding)
        processes = [spawn.Process(target=_node, args=(n, *arguments), daemon=True) for n in nodes]
        for process in processes:
            process.start()
        barrier.wait()  # Bound.
        barrier.wait()  # Connected.
        began = time.monotonic()
        barrier.wait()  # Done.
        seconds = time.monotonic() - began
        for process in processes:
            process.join()
    for path in folder.glob("floor-*"):
        path.unlink()
    return seconds


def _node(name, frames, keys, ports, barrier, folder, file_bytes, coding):
    context = zmq.Context()
    source = context.socket(zmq.PULL)
    source.curve_server, source.curve_secretkey, source.rcvhwm = True, keys[1], 16
    ports[name] = source.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait()
    sinks = []
    for (upper, lower), count in frames.items():
        if upper == name:
            sink = context.socket(zmq.PUSH)
            sink.curve_publickey, sink.curve_secretkey = keys
            sink.curve_serverkey, sink.sndhwm, sink.immediate = keys[0], 16, True
            sink.connect(f"tcp://127.0.0.1:{ports[lower]}")
            sink.poll(_TIMEOUT_S * 1000, zmq.POLLOUT)
            sinks.append([sink] * count)
    turns = [sink for turn in itertools.zip_longest(*sinks) for sink in turn if sink]
    incoming = sum(count for (_, lower), count in frames.items() if lower == name)
    frame = os.urandom(_FRAME_BYTES)
    terms = _terms(sorted((folder / "library").iterdir()))
    barrier.wait()
    if turns:
        for step in range(incoming or 1):
            data = source.recv(copy=False) if incoming else frame
            for sink in _share(turns, step, incoming or 1):
                coded = coding and not incoming
                sink.send(_with_term(next(terms), terms) if coded else data, copy=False)
    else:
        digest, blocks = blake3(), range(file_bytes // _FRAME_BYTES)
        with open(folder / f"floor-{name}", "wb", buffering=0) as output:
            for step in range(incoming):
                data = source.recv(copy=False).buffer
                for place, _ in enumerate(_share(blocks, step, incoming)):
                    if coding:
                        data = next(terms) if place else _with_term(data, terms)
                    output.write(data)
                    digest.update(data)
    barrier.wait()


def _terms(paths):
    """Frames' worth of these files, without end."""
    for path in itertools.cycle(paths):
        with open(path, "rb", buffering=0) as file:
            while file.readinto(term := np.empty(_FRAME_BYTES, np.uint8)) == _FRAME_BYTES:
                yield term.data


def _with_term(data, terms):
    total = np.frombuffer(next(terms), np.uint8)
    total ^= np.frombuffer(data, np.uint8)
    return total.data


def _share(work, step, steps):
    return work[len(work) * step // steps : len(work) * (step + 1) // steps]
