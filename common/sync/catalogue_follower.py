"""Builds a node's catalogue from the pages that arrive, and stores them."""

from collections.abc import Iterator

from srds.common.model.errors import with_cure
from srds.common.model.packing import FormatError, pack
from srds.common.net.node import Node
from srds.common.store.catalogue import Catalogue
from srds.common.store.catalogue_file import CatalogueFile
from srds.common.store.catalogue_sum import signed_part, sum_of
from srds.common.store.changes import Change, unseal, whole_pages
from srds.common.store.storage import Folder
from srds.common.wire.signing import SIGNATURE_BYTES, is_signed

# Room for the most files that a library can have, with long names and heads.
_MAX_UNSIGNED_BYTES = 512 << 20


class CatalogueFollower:
    """`touched` collects the keys whose caching may differ in the new `catalogue`, and
    `renamed` the names whose content may."""

    def __init__(self, node: Node, state: Folder, verify_key: bytes | None) -> None:
        self._node, self._verify_key = node, verify_key
        self._file = CatalogueFile(state, verify_key)
        self.catalogue = self._file.load()
        self.touched = [*self.catalogue.by_key, *self.catalogue.absent]
        self.renamed: list[bytes] = []
        self._draft_names: list[bytes] = []
        self._draft: Catalogue | None = None
        self._draft_keys: list[bytes] = []
        self._under_way: Change | None = None  # The last page, if its change has more.
        self._unsigned, self._unsigned_bytes = Catalogue(), 0
        self._rewriting = False

    def begin(self) -> None:
        """Forget what an earlier answer left unfinished."""
        self._draft, self._draft_keys, self._under_way = None, [], None
        self._draft_names = []
        self._unsigned, self._unsigned_bytes = Catalogue(), 0

    def on_pages(self, pages: list[bytes]) -> bool:
        """Adopt the changes that are whole, and say whether any were. They share one draft."""
        for sealed in pages:
            if self._verify_key and not any(sealed[:SIGNATURE_BYTES]):
                for page in unseal(sealed, None):
                    self._on_unsigned(page)
            else:
                for page in unseal(sealed, self._verify_key):
                    self._on_page(page)
        return self._adopt()

    def on_changes(self, verified: list[Change]) -> None:
        for page in verified:
            self._on_page(page)
        self._adopt()

    def _adopt(self) -> bool:
        if not self._draft or self._under_way:
            return False
        self.catalogue, self._draft = self._draft, None
        self.touched += self._draft_keys
        self.renamed += self._draft_names
        self._draft_keys, self._draft_names = [], []
        if not self._rewriting and self._file.needs_rewriting(self.catalogue):
            self._rewriting = True
            self._node.chores.append(self._rewrite())
        return True

    def _on_unsigned(self, page: Change) -> None:
        """Nothing of a neighbour's catalogue is used until all of it has come and is verified."""
        whole = self._unsigned
        self._unsigned_bytes += len(pack(page))
        if page.base or self._unsigned_bytes > _MAX_UNSIGNED_BYTES:
            raise FormatError("a neighbour's catalogue is not a whole one, or is too large")
        page.apply(whole)
        if page.page + 1 < page.pages:
            return
        self.begin()
        if not is_signed(signed_part(whole, sum_of(whole)), whole.signature, self._verify_key):
            raise FormatError("the catalogue does not bear the server's signature")
        for verified in whole_pages(whole):  # These have only what the signature covers.
            self._on_page(verified)

    def _on_page(self, page: Change) -> None:
        if not page.follows(self._under_way):
            return
        if not page.page:
            latest = self._draft or self.catalogue
            if page.serial <= latest.serial or page.base not in (0, latest.serial):
                return  # It may be a relay's replay.
            if not page.base:
                self._draft = Catalogue()
                self._draft_keys = [*self.catalogue.by_key, *self.catalogue.absent]
                self._draft_names = list(self.catalogue.by_name)
        self._draft = self._draft or self.catalogue.copy()
        page.apply(self._draft)
        self._draft_keys += page.keys()
        self._draft_names += [*(entry.name for entry in page.entries), *page.removed]
        self._under_way = page if page.page + 1 < page.pages else None
        try:
            self._file.append(page)
        except OSError as error:
            self._cannot_store(error)

    def _rewrite(self) -> Iterator[None]:
        try:
            if not self._draft:
                yield from self._file.rewrite(self.catalogue)
        except OSError as error:
            self._cannot_store(error)
        self._rewriting = False

    def _cannot_store(self, error: OSError) -> None:
        self._node.complain(f"cannot store the catalogue: {with_cure(error)}", "/catalogue")
