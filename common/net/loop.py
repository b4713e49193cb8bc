"""Runs a node on real sockets and a real clock, and lets other threads reach it."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from srds.common.net.diagnosis import Diagnosis
from srds.common.net.node import Node
from srds.common.net.transport import Transport

T = TypeVar("T")
CALL_TIMEOUT_S = 30.0
_BUNDLING_S = 0.002  # While a node has more to do at once, its messages wait this long for others.


class Loop:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._calls: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._stopping = False

    def run(self, node: Node) -> None:
        diagnosis = Diagnosis(node, self._transport)
        pause = node.step(time.monotonic())
        flushed_at = 0.0
        while not self._stopping:
            if pause or node.now > flushed_at + _BUNDLING_S:
                flushed_at = node.now
                for route in self._transport.flush():
                    node.on_unreachable(route)
                    pause = 0.0
            for peer, route, frames in self._transport.poll(pause):
                node.receive(peer, route, frames, time.monotonic())
            node.now = time.monotonic()
            flushed_at = node.now if pause else flushed_at
            node.dropped_frames += self._transport.refused
            self._transport.refused = 0
            if self._transport.hung_up:
                self._transport.hung_up = False
                node.on_hung_up()
            diagnosis.look()
            for _ in range(self._calls.qsize()):  # Later calls wait, so that the node gets a turn.
                self._calls.get()()
            pause = node.step(time.monotonic())

    def stop(self) -> None:
        self._stopping = True
        self._transport.wake()

    def post(self, function: Callable[[], None], *, urgent: bool = True) -> None:
        """Run a function that cannot fail in the node's thread: at once, or in its next turn."""
        self._calls.put(function)
        if urgent:
            self._transport.wake()

    def submit(self, function: Callable[[], T]) -> Future[T]:
        """Run a function in the node's thread, unless the future is cancelled before its turn."""
        future: Future[T] = Future()
        self.post(lambda: _settle(future, function))
        return future

    def call(self, function: Callable[[], T]) -> T:
        """Run a function in the node's thread and wait for it."""
        return self.submit(function).result(CALL_TIMEOUT_S)

    def spawn(self, function: Callable[[], T]) -> Future[T]:
        """Run long work beside the node, in a thread that never delays the process's exit."""
        future: Future[T] = Future()
        future.add_done_callback(lambda _: self._transport.wake())
        threading.Thread(target=_settle, args=(future, function), daemon=True).start()
        return future


def _settle(future: Future[T], function: Callable[[], T]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(function())
    except Exception as error:
        future.set_exception(error)
