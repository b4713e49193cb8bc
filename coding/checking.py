"""Prove, before any byte is sent, that a plan lets every user rebuild its file."""

from collections.abc import Mapping, Sequence

from srds.coding.demand import Demand
from srds.coding.plan import Elimination, Message, Plan, Spread, Term
from srds.common.errors import SrdsError
from srds.common.intervals import Intervals
from srds.common.precode import is_recoverable


class PlanError(SrdsError):
    """A plan that some user could not decode."""


def check_plan(demand: Demand, plan: Plan) -> None:
    """Raise PlanError, naming the message or the user at fault, unless the plan decodes."""
    _Checker(demand).check(plan)


class _Checker:
    def __init__(self, demand: Demand) -> None:
        self._demand = demand
        self._links = set(demand.network.links)
        self._files = {request.user: request.file for request in demand.requests}
        self._caches: dict[tuple[int, int], Intervals] = {}
        self._known = {
            user: Intervals([*self._cache(user, file), *(received or ())])
            for user, file, received in demand.requests
        }

    def check(self, plan: Plan) -> None:
        for number, message in enumerate(plan.messages, 1):
            try:
                if isinstance(message, Spread):
                    self._spread(message)
                else:
                    self._message(message)
            except PlanError as error:
                raise PlanError(f"message {number} of the plan: {error}") from None
        for user, known in self._known.items():
            layout = self._demand.layouts[self._files[user]]
            if not is_recoverable(layout.size, layout.codes, known):
                raise PlanError(f"the plan leaves {self._name(user)} without part of its file")

    def _message(self, message: Message) -> None:
        if message.stored and message not in self._demand.stored:
            raise PlanError("its relay does not store those bytes")
        if not 0 <= message.relay < len(self._demand.network.relays):
            raise PlanError(f"there is no relay number {message.relay}")
        users = [user for term in message.terms for user in term.users]
        self._sum(message.terms, dict.fromkeys(users, (message.relay,)))

    def _spread(self, spread: Spread) -> None:
        code = spread.code
        for place, terms in enumerate(spread.sums):
            self._sum(terms, spread.takes)
            for user in (user for term in terms for user in term.users):
                shares = [i for i, relay in enumerate(spread.relays) if relay in spread.takes[user]]
                if isinstance(code, Elimination):
                    mix = [
                        abs(sum(code.rows[i][j] for i in shares)) for j in range(len(spread.sums))
                    ]
                    enough = mix[place] == sum(mix) == code.divisor
                else:
                    enough = len(shares) >= code.needed
                if not enough:
                    raise PlanError(f"the shares of {self._name(user)} do not give its message")

    def _sum(self, terms: Sequence[Term], takes: Mapping[int, Sequence[int]]) -> None:
        ranges = [term.span.ranges() for term in terms]
        for place, term in enumerate(terms):
            for user in term.users:
                if self._files.get(user) != term.file:
                    raise PlanError(f"{self._name(user)} did not ask for that file")
                if any((relay, user) not in self._links for relay in takes[user]):
                    raise PlanError(f"its relay does not reach {self._name(user)}")
                for other, parts in enumerate(ranges):
                    if other != place and not self._holds(user, terms[other], parts, term):
                        raise PlanError(f"{self._name(user)} does not hold a term it must cancel")
                for offset, length in ranges[place]:
                    self._known[user].add(offset, length)

    def _holds(self, user: int, term: Term, ranges: list[tuple[int, int]], own: Term) -> bool:
        if term.file not in self._demand.layouts:
            return False
        if term.span.length > own.span.length:
            ranges = term.span.cut(0, own.span.length).ranges()
        covers = self._cache(user, term.file).covers
        return all(covers(offset, length) for offset, length in ranges)

    def _cache(self, user: int, file: int) -> Intervals:
        if (user, file) not in self._caches:
            self._caches[user, file] = Intervals(self._demand.layouts[file].held_by_user(user))
        return self._caches[user, file]

    def _name(self, user: int) -> str:
        users = self._demand.network.users
        return users[user] if 0 <= user < len(users) else f"user number {user}"
