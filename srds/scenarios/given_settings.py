"""Settings and timers from the values that a person or a program gave."""

from typing import TypeVar

import msgspec

from srds.common.model.config import check_tuning
from srds.common.model.errors import InputError
from srds.common.model.settings import Settings, Tuning
from srds.common.model.units import CacheSize
from srds.scenarios.own_scheme import scheme_for

T = TypeVar("T")


def make_settings(**given: object) -> Settings:
    """Checked settings, from the values that are not None."""
    settings = _convert(given, Settings)
    scheme_for(settings)
    CacheSize.parse(settings.cache)
    CacheSize.parse(settings.relay_cache)
    return settings


def make_tuning(**given: object) -> Tuning:
    """Checked timers and limits, from the values that are not None."""
    tuning = _convert(given, Tuning)
    check_tuning(tuning)
    return tuning


def _convert(given: dict[str, object], kind: type[T]) -> T:
    try:
        return msgspec.convert({k: v for k, v in given.items() if v is not None}, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"bad setting: {error}") from None
