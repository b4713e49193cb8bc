"""Coded caching for relay networks. The names in `__all__` are the public API: see docs/api.md."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from srds.cli.network_file import read_network
    from srds.cli.results import RunResult
    from srds.coding.analysis import Analysis
    from srds.coding.checking import PlanError
    from srds.coding.demand import Demand, Want
    from srds.coding.placement import Placement
    from srds.coding.plan import Message, Term
    from srds.coding.span import Span
    from srds.common.errors import InputError, SrdsError
    from srds.common.network import Network
    from srds.functions import place, plan, run

__all__ = [
    "Analysis",
    "Demand",
    "InputError",
    "Message",
    "Network",
    "Placement",
    "PlanError",
    "RunResult",
    "Span",
    "SrdsError",
    "Term",
    "Want",
    "place",
    "plan",
    "read_network",
    "run",
]


def __getattr__(name: str) -> object:
    """Load the API on first use: every node imports this package, and needs none of it."""
    if name not in __all__:
        raise AttributeError(f"module 'srds' has no attribute {name!r}")
    return getattr(importlib.import_module("srds.functions"), name)
