from fractions import Fraction

import pytest

from srds.common.model.errors import InputError
from srds.common.model.units import CacheSize, cache_warnings, parse_bytes, parse_rate


@pytest.mark.parametrize(
    "text", ["2", "2.0", "4/2", "25%", " 25 % ", "2kB", "2 KB", "2000b", "125/64 KiB"]
)
def test_spellings_of_a_quarter(text):
    assert CacheSize.parse(text).share(8, 8000) == Fraction(1, 4)


@pytest.mark.parametrize(
    "text", ["", "-1", "1/0", "1,5", "1 000", "nan", "2 parsecs", "101%", "9", "9kB"]
)
def test_bad_cache_sizes(text):
    with pytest.raises(InputError, match=r"not a cache size|larger than the library"):
        CacheSize.parse(text).share(8, 8000)


def test_nginxs_sizes_are_powers_of_1024():
    assert parse_bytes("500g") == CacheSize.parse("500G").amount == 500 << 30
    assert parse_bytes("64k") == 64 << 10 and parse_bytes("64kB") == 64_000


def test_a_decimal_part_of_one_file_gets_a_warning_that_names_the_share():
    (warning,) = cache_warnings(["0.25", "0.25", "1/4", "1.5", "0.5%", "0.5GB", "0.0", None])
    assert warning.endswith("write 25%")


def test_rates():
    assert {parse_rate(t) for t in ("100 Mbit/s", "100MBIT/S", "0.1 gbps", "12.5 Mbyte/s")} == {
        10**8
    }
    with pytest.raises(InputError, match="bits or bytes"):
        parse_rate("100 MB/s")
