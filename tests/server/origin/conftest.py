import pytest

from support.memory_mirror import Mirror


@pytest.fixture
def start(tmp_path):
    mirrors = []

    def mirror(**options):
        mirrors.append(Mirror(tmp_path / "state", **options))
        return mirrors[-1]

    yield mirror
    for one in mirrors:
        one.net.kill("server")
