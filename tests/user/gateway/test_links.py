"""The links of an origin's pages, as a client at the gateway gets them."""

import pytest

from srds.user.gateway.links import LinkRewriter

ROOTS = {"pypi": "https://pypi.example/simple/", "files": "https://files.example/"}
HERE = "https://pypi.example/simple/six/"


def rewritten(page, source=HERE, *, size=1000, is_json=False):
    rewriter, page = LinkRewriter(source, "pypi/six/?x=/", ROOTS, is_json=is_json), page.encode()
    pieces = [page[start : start + size] for start in range(0, len(page), size)]
    return b"".join(map(rewriter.feed, [*pieces, b""])).decode()


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize(
    ("page", "expected"),
    [
        (
            '<a x=">=3" href="https://files.example/a.whl#sha256=1">',
            '<a x=">=3" href="../../files/a.whl#sha256=1">',
        ),
        ("<a href='/simple/b/?c&amp;d'>", '<a href="../../pypi/b/?c&amp;d">'),
        ("<img SRC=../../x>", '<img SRC="https://pypi.example/x">'),
        ('<base href="https://files.example/p/"><a href=a>', '<base><a href="../../files/p/a">'),
        ("<a href=a><a href='../b'><a href=#c><a href=https://x.example/><a href=//[>", None),
    ],
)
def test_a_page(page, expected, size):
    assert rewritten(page, size=size) == (expected or page)


def test_a_page_that_was_redirected():
    assert rewritten("<a href=a>", "https://files.example/p/") == '<a href="../../files/p/a">'


@pytest.mark.parametrize("size", [1, 1000])
def test_pypis_json(size):
    page = '{"files": [{"hashes": {}, "url": "https:\\/\\/files.example/a"}, {"url": "b"}]}'
    expected = '{"files": [{"hashes": {}, "url": "../../files/a"}, {"url": "b"}]}'
    assert rewritten(page, size=size, is_json=True) == expected


def test_little_of_a_page_is_held():
    rewriter = LinkRewriter(HERE, "pypi/six/", ROOTS, is_json=False)
    given = sum(len(rewriter.feed(b"<" * (n == 0) + bytes(50_000))) for n in range(100))
    assert given > 4_900_000
