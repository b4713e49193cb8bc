import srds
from srds.common.model.settings import Settings
from srds.common.store.storage import DiskFolder
from srds.server.library.subfile_limit import with_subfile_limit
from support.commands import make_library
from support.networks import PAPER
from support.simulated import simulated

MIB = 1 << 20


def limit(state, sizes, **options):
    settings = Settings(**{"placement": "grouped"} | options)
    return with_subfile_limit(settings, PAPER, DiskFolder(state), sizes).max_subfiles


def test_a_new_state_takes_it_from_where_the_bytes_are_and_keeps_it(tmp_path):
    assert limit(tmp_path / "small", [1000] * 5) == 256
    assert limit(tmp_path / "large", [1000 * MIB]) == 4096
    assert limit(tmp_path / "mixed", [1000] * 99 + [10 * MIB]) == 1024
    assert limit(tmp_path / "mixed", [1000 * MIB]) == 1024


def test_a_given_limit_another_placement_and_an_older_state_are_left_alone(tmp_path):
    assert limit(tmp_path, [MIB], max_subfiles=7) == 7
    assert limit(tmp_path, [MIB], placement="centralized") == 0
    (tmp_path / "catalogue").write_bytes(b"of an earlier release")
    assert limit(tmp_path, [MIB]) == 0


def test_a_new_server_stores_it(library):
    make_library(library, [3000])
    simulated(library, placement="grouped").kill("server")
    assert limit(library.with_name("state"), [1000 * MIB]) == 256


def test_plan_follows_the_files_size_and_place_does_not():
    sizes = [MIB] * 16
    crowd = srds.Network.from_links({"relay": [f"user-{n}" for n in range(16)]})
    planned = srds.plan(crowd, sizes, "25%", placement="grouped")
    placed = srds.place(crowd, sizes, "25%", placement="grouped")
    assert len(planned.placement.layout(MIB).lengths) <= 257 < len(placed.layout(MIB).lengths)
