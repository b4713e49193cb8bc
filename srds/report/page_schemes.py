"""For the report: a run's demands planned under each scheme, within a bound on the work."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator
from types import FrameType
from typing import NamedTuple

from srds.coding.schemes import SCHEMES
from srds.coding.theory.analysis import Analysis
from srds.common.model.errors import SrdsError
from srds.scenarios.scenario import Scenario

# Processor time, so that a busy machine does not change which schemes are listed.
SCHEME_CPU_S = 3.0
ALL_SCHEMES_CPU_S = 10.0
SOLVER_S = 1.0  # For each of a scheme's two solves, so that it can still fall back in time.


class SchemeLoads(NamedTuple):
    """One scheme's busiest links and time. Without loads, `note` says why there is no plan."""

    scheme: str
    server_load: float | None
    user_load: float | None
    note: str
    time: float | None = None


class _OutOfTime(BaseException):
    """Not an Exception, so that no planner's own fallback can swallow it."""


def other_schemes(scenario: Scenario) -> Iterator[SchemeLoads]:
    deadline = time.process_time() + ALL_SCHEMES_CPU_S
    for name, scheme in SCHEMES.items():
        if name == scenario.settings.scheme:
            continue
        if (left_s := deadline - time.process_time()) <= 0:
            yield SchemeLoads(name, None, None, "other schemes used up the report's planning time")
            continue
        placement = "centralized" if scheme.place else scenario.settings.placement
        rival = scenario.with_settings(scheme=name, placement=placement)
        try:
            analysis = analyse_briefly(rival, min(left_s, SCHEME_CPU_S))
        except SrdsError as error:
            yield SchemeLoads(name, None, None, str(error))
        else:
            loads = float(analysis.max_server_link_load), float(analysis.max_user_link_load)
            yield SchemeLoads(name, *loads, "; ".join(analysis.notes), analysis.time)


def analyse_briefly(scenario: Scenario, cpu_s: float) -> Analysis:
    """Raises SrdsError with the reason if there is no plan in that time. Main thread only."""
    brief = scenario.with_settings(solver_s=min(scenario.settings.solver_s, SOLVER_S))
    try:
        # A planner of one's own may print, and standard output belongs to the result.
        with contextlib.redirect_stdout(sys.stderr), _cpu_limit(cpu_s):
            analysis = brief.analyse()
            analysis.loads  # noqa: B018  Summed here, within the limit, and then remembered.
    except _OutOfTime:
        raise SrdsError(
            f"planning takes more than the {cpu_s:.1f} s that the report allows it; "
            "the plan command has no such limit"
        ) from None
    except SrdsError:
        raise
    except Exception as error:  # The files have arrived, and no side note should fail the run.
        raise SrdsError(f"planning failed with {error!r}") from error
    return analysis


@contextlib.contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def interrupt(number: int, frame: FrameType | None) -> None:
        raise _OutOfTime

    previous = signal.signal(signal.SIGPROF, interrupt)
    try:
        signal.setitimer(signal.ITIMER_PROF, seconds)
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
