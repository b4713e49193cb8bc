"""How files are to be ranked: what a person gave, over what the deployment had before."""

import contextlib
import tomllib
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from srds.common.model.errors import InputError, Warn
from srds.common.model.settings import Ranking
from srds.common.model.text import quoted
from srds.common.model.typed_text import read_text
from srds.logs.popularity_file import read_popularity
from srds.server.popularity import pack_counts


class GivenRanking(NamedTuple):
    """`--popularity`, `--busy` and `--pin`, as typed."""

    popularity: str | None = None
    busy: str | None = None
    pin: Sequence[str] = ()

    def over(self, base: Ranking, warn: Warn) -> Ranking:
        ranking = replace(base, pin=tuple(dict.fromkeys([*base.pin, *map(pin_pattern, self.pin)])))
        if self.busy is not None:
            ranking = replace(ranking, busy=_share(self.busy))
        if self.popularity == "uniform" or self.popularity == "learn":
            ranking = replace(ranking, popularity=self.popularity, start="")
        elif self.popularity is not None:
            if not (path := Path(self.popularity)).exists():
                raise InputError(
                    f"--popularity takes learn, uniform or a file: there is no {quoted(path)}"
                )
            start = pack_counts(read_popularity(path, warn))
            ranking = replace(ranking, popularity="learn", start=start)
        if self.busy is not None and ranking.popularity == "uniform":
            warn("--busy changes nothing while the popularity is uniform: add --popularity learn")
        return ranking


def ranking_before(config: Path) -> Ranking:
    """A new deployment learns. One with a configuration keeps to its kind of popularity, which is
    uniform if it is older than the tiers."""
    if not config.exists():
        return Ranking(popularity="learn")
    with contextlib.suppress(InputError, ValueError, msgspec.ValidationError):
        before = msgspec.convert(tomllib.loads(read_text(config)).get("tiers", {}), Ranking)
        return Ranking(popularity=before.popularity)
    return Ranking()


def _share(text: str) -> float:
    number = text.replace(" ", "")
    with contextlib.suppress(ValueError, ZeroDivisionError):
        if "e" not in number.lower():
            share = Fraction(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
            if 0 <= share <= 1:
                return max(float(share), 1e-6)  # In a Ranking, zero stands for "learn it".
    raise InputError(
        f"--busy {quoted(text)} is not a share of the users: write it like 50%, 0.5 or 4/8"
    )


def pin_pattern(text: str) -> str:
    if not (glob := text.removeprefix("./").strip("/")) or not glob.isprintable():
        raise InputError(f"--pin {quoted(text)} can match no file: write it like 'releases/*.iso'")
    return glob
