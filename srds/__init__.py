"""Coded caching for relay networks. The names in `__all__` are the public API: see docs/api.md."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from srds.coding.delivery.checking import PlanError
    from srds.coding.model.demand import Demand, Want
    from srds.coding.model.placement import Placement
    from srds.coding.model.plan import Message, Term
    from srds.coding.model.span import Span
    from srds.coding.theory.analysis import Analysis
    from srds.common.model.errors import InputError, SrdsError
    from srds.common.model.network import Network
    from srds.functions import bounds, curve, place, plan, run
    from srds.launch.results import RunResult
    from srds.report.curves import Point
    from srds.scenarios.network_file import read_network

__all__ = [
    "Analysis",
    "Demand",
    "InputError",
    "Message",
    "Network",
    "Placement",
    "PlanError",
    "Point",
    "RunResult",
    "Span",
    "SrdsError",
    "Term",
    "Want",
    "bounds",
    "curve",
    "place",
    "plan",
    "read_network",
    "run",
]


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]


def __getattr__(name: str) -> object:
    """Load the API on first use: every node imports this package, and needs none of it."""
    if name not in __all__:
        raise AttributeError(f"module 'srds' has no attribute {name!r}")
    return getattr(importlib.import_module("srds.functions"), name)
