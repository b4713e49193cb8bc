"""How the server starts long work beside its loop. The simulation runs it in the loop instead."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

T = TypeVar("T")


class Spawn(Protocol):
    def __call__(self, function: Callable[[], T]) -> Future[T]: ...
