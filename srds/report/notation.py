"""`plan --explain`: the messages in the paper's notation, numbered from 1."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

from srds.coding.theory.analysis import Analysis
from srds.coding.theory.explanation import ExplainedTerm, SubfileShare, explain

_LEGEND = """\
W^h_J is the message through relay h to the users J: the XOR of the terms below it.
T^h_{k,S} is what user k recovers from it; the users S cancel that from their caches.
F_{i,W} is the part of file i that exactly the users W cache (C, if it is MDS-coded).
B is the size of the largest file asked for."""


def explanation(analysis: Analysis) -> Iterator[str]:
    network = analysis.demand.network
    yield _LEGEND
    for kind, names in (("relay", network.relays), ("user", network.users)):
        if any(name != f"{kind}-{number}" for number, name in enumerate(names, 1)):
            yield f"The {kind}s are " + ", ".join(
                f"{n} = {name}" for n, name in enumerate(names, 1)
            )
    for relays, how, load, sums in explain(analysis):
        via = str(relays[0] + 1) if len(relays) == 1 else _set(relays)
        each = " on each relay" if len(relays) > 1 else ""
        everyone = [{user for term in terms for user in term.users} for terms in sums]
        names_text = ", ".join(f"W^{via}_{_set(users)}" for users in everyone if users)
        yield f"\n{names_text}: {in_files(load)}{each}{how and ', ' + how}"
        for terms, users in zip(sums, everyone, strict=True):
            yield from (_term(via, term, users) for term in terms)


def in_files(length: Fraction) -> str:
    """As the paper writes lengths: 2B/15."""
    if length.denominator > 100_000:
        return f"{float(length):.3g}B"
    top = f"{length.numerator}B" if length.numerator != 1 else "B"
    return top if length.denominator == 1 else f"{top}/{length.denominator}"


def _term(via: str, term: ExplainedTerm, everyone: set[int]) -> str:
    who = str(term.users[0] + 1) if len(term.users) == 1 else _set(term.users)
    parts = ", ".join(_part(term.file, part) for part in term.parts)
    return f"  T^{via}_{{{who},{_set(everyone - set(term.users))}}} = {parts}"


def _part(file: int, part: SubfileShare) -> str:
    name = f"{'C' if part.coded else 'F'}_{{{file + 1},{_set(part.holders)}}}"
    return name if part.share == 1 else f"{short_fraction(part.share)} of {name}"


def _set(numbers: Iterable[int]) -> str:
    return "{" + ",".join(str(number + 1) for number in sorted(numbers)) + "}"


def short_fraction(value: Fraction) -> str:
    """As a decimal, if the fraction is too long to mean something to a reader."""
    return str(value) if value.denominator <= 1000 else f"{float(value):.3g}"
