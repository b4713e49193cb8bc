"""Prove, before any byte is sent, that a plan lets every user rebuild its file."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from srds.coding.delivery.holdings import HolderIndex
from srds.coding.model import field
from srds.coding.model.demand import Demand
from srds.coding.model.plan import Elimination, Linear, Message, Plan, Spread, Term
from srds.common.model.errors import SrdsError
from srds.common.model.intervals import Intervals, joined
from srds.common.store.precode import is_recoverable


class PlanError(SrdsError):
    """A plan that some user could not decode."""


def check_plan(demand: Demand, plan: Plan) -> None:
    """Raise PlanError, naming the message or the user at fault, unless the plan decodes."""
    if plan.unlisted:
        raise PlanError(f"there are no messages to check: {plan.note}")
    _Checker(demand).check(plan)


class _Checker:
    def __init__(self, demand: Demand) -> None:
        self._demand = demand
        self._links = set(demand.network.links)
        self._files = {request.user: request.file for request in demand.requests}
        self._holdings = HolderIndex(demand)
        self._known = {
            user: [*demand.layouts[file].held_by_user(user), *(received or ())]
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
            if not is_recoverable(layout.size, layout.codes, Intervals(joined(sorted(known)))):
                raise PlanError(f"the plan leaves {self._name(user)} without part of its file")

    def _message(self, message: Message) -> None:
        if message.stored and message not in self._demand.stored:
            raise PlanError("its relay does not store those bytes")
        if not 0 <= message.relay < len(self._demand.network.relays):
            raise PlanError(f"there is no relay number {message.relay}")
        users = [user for term in message.terms for user in term.users]
        self._sum(message.terms, dict.fromkeys(users, (message.relay,)))
        if message.source is not None:
            self._upload(message, message.source)

    def _upload(self, message: Message, source: int) -> None:
        name = self._name(source)
        if (message.relay, source) not in self._links:
            raise PlanError(f"its source, {name}, is not on its relay")
        if not self._demand.network.upload_rates[source]:
            raise PlanError(f"its source, {name}, has no upload rate")
        for file, users, span in message.terms:
            if source in users:
                raise PlanError(f"its source, {name}, is one of its recipients")
            if not self._holdings.can_send(source, file, span):
                raise PlanError(f"its source, {name}, does not hold all its terms")

    def _spread(self, spread: Spread) -> None:
        if isinstance(spread.code, Linear) and not _cancel(spread.sums, spread.code.zeros):
            raise PlanError("it leaves out a block that is not zero")
        sums_of: dict[int, list[int]] = defaultdict(list)
        for place, terms in enumerate(spread.sums):
            self._sum(terms, spread.takes)
            for user in (user for term in terms for user in term.users):
                sums_of[user].append(place)
        for user, places in sums_of.items():
            shares = [i for i, relay in enumerate(spread.relays) if relay in spread.takes[user]]
            if not _gives(spread, shares, places):
                raise PlanError(f"the shares of {self._name(user)} do not give its message")

    def _sum(self, terms: Sequence[Term], takes: Mapping[int, Sequence[int]]) -> None:
        caching = self._holdings.caching
        holders = [caching(term.file, term.span) for term in terms]
        for place, term in enumerate(terms):
            for user in term.users:
                if self._files.get(user) != term.file:
                    raise PlanError(f"{self._name(user)} did not ask for that file")
                if any((relay, user) not in self._links for relay in takes[user]):
                    raise PlanError(f"its relay does not reach {self._name(user)}")
                for other, mask in enumerate(holders):
                    if other != place and not mask >> user & 1:
                        # A user is sent no more of a sum than its own term is long.
                        head = terms[other].span.cut(0, term.span.length)
                        if not caching(terms[other].file, head) >> user & 1:
                            raise PlanError(
                                f"{self._name(user)} does not hold a term it must cancel"
                            )
                self._known[user] += term.span.ranges()

    def _name(self, user: int) -> str:
        users = self._demand.network.users
        return users[user] if 0 <= user < len(users) else f"user number {user}"


def _cancel(sums: Sequence[Sequence[Term]], rows: bytes) -> bool:
    """Whether every term drops out of each of these rows of coefficients."""
    contents = [[term.content() for term in terms] for terms in sums] if rows else []
    for start in range(0, len(rows), len(sums)):
        left: dict[object, int] = defaultdict(int)
        for coefficient, terms in zip(rows[start : start + len(sums)], contents, strict=True):
            for content in terms if coefficient else ():
                left[content] ^= coefficient
        if any(left.values()):
            return False
    return True


def _gives(spread: Spread, shares: Sequence[int], places: Sequence[int]) -> bool:
    """Whether these shares determine the sums at these places."""
    code, count = spread.code, len(spread.sums)
    if isinstance(code, Linear):
        equations = b"".join(code.rows[share] for share in shares) + code.zeros
        return field.isolating(equations, count, tuple(places)) is not None
    if isinstance(code, Elimination):
        mix = [abs(sum(code.rows[i][j] for i in shares)) for j in range(count)]
        return all(mix[place] == sum(mix) == code.divisor for place in places)
    return len(shares) >= code.needed
