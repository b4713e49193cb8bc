import pytest

from srds.common.model.patterns import Patterns


@pytest.mark.parametrize("glob", ["*.deb", "pool", "pool/", "/debian", "./debian/pool", "d*/x.deb"])
def test_a_pattern_covers_a_name_or_a_folder_above_it(glob):
    assert Patterns(["other", glob]).cover(b"debian/pool/x.deb")


@pytest.mark.parametrize("globs", [[], ["/pool"], ["x"], ["pool/x.deb"]])
def test_other_patterns_do_not(globs):
    assert not Patterns(globs).cover(b"debian/pool/x.deb")
