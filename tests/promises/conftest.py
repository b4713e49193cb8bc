import pytest

from support.manual import Manual


@pytest.fixture(scope="session")
def manual(latest_release):
    return Manual(latest_release)
