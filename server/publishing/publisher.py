"""Turn the library folder into editions: digests, tiers, parity and a signed catalogue.

This is slow work, done beside the server's loop. Each turn costs in proportion to what changed,
and what it stores lets a restart skip the reading.
"""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from msgspec.structs import replace

from srds.coding.schemes import Scheme
from srds.coding.tiers.refit import cache_sizes
from srds.common.model.errors import SrdsError, with_cure
from srds.common.model.network import SERVER, Network
from srds.common.model.settings import Ranking, Settings, Tuning
from srds.common.model.text import quoted
from srds.common.model.units import CacheSize
from srds.common.store.catalogue import Scope
from srds.common.store.layered import Layered
from srds.common.store.storage import DiskFolder
from srds.server.library.contents import Contents
from srds.server.library.digests import Digests
from srds.server.library.edition import Edition
from srds.server.library.folder_feed import FolderFeed
from srds.server.library.intake import Intake
from srds.server.library.live_folder import LiveFolder
from srds.server.library.moves import Moves
from srds.server.library.parity import ParityFiles
from srds.server.library.placements import Placements
from srds.server.library.signer import Signer
from srds.server.library.sources import Source, SourceChangedError
from srds.server.library.subfile_limit import with_subfile_limit
from srds.server.origin.feed import OriginFeed
from srds.server.popularity import Tiering

_LEAST_PAUSE_S = 0.1  # So that files that settle one after another share an edition.


@dataclass
class Feedback:
    """What the loop has learnt since the publisher's last turn.

    `suspects` could not be read, each for a reason. `doubted` did not match their digest at a
    user. `serial` is the highest that a node has. `in_hours` says that caches may be filled now,
    and `filled` that they all have been. `limited` says of each user that has been measured whether
    the way from its relays is what limits it.
    """

    suspects: dict[Source, str] = field(default_factory=dict)
    doubted: set[Source] = field(default_factory=set)
    serial: int = 0
    in_hours: bool = False
    filled: bool = False
    limited: dict[int, bool] = field(default_factory=dict)


class Publisher:
    """`exact` is for one measured round: it has the paper's placement for this very library,
    whatever the caches hold. `with_credentials` names the origins that have some.

    `pause_s` is how long to wait before the next turn. Only `activity` and
    `tiering` are for other threads than the one that takes the turn. `origins` is there
    from the first turn on, if any are configured.
    """

    def __init__(
        self,
        library: Path | None,
        state: Path,
        network: Network,
        scheme: Scheme,
        settings: Settings,
        signing_key: bytes | None,
        wall_ns: Callable[[], int],
        tiering: Tiering | None = None,
        *,
        exact: bool = False,
        with_credentials: Collection[str] = (),
    ) -> None:
        self.tiering = tiering or Tiering(network, scheme, settings, Ranking(), state, wall_ns)
        self.wall_ns, self.pause_s = wall_ns, 0.0
        self._library, self._state, self._signing_key = library, state, signing_key
        self._network, self._scheme, self._settings = network, scheme, settings
        self._exact, self._with_credentials = exact, with_credentials
        self._parity = ParityFiles(state / "parity")
        self._log = logging.getLogger("srds").getChild(SERVER)
        self._edition: Edition | None = None
        self._feed: FolderFeed | None = None
        self.origins: OriginFeed | None = None
        self._activity = "starting"

    @property
    def activity(self) -> str:
        return (self._feed and self._feed.activity) or self._activity

    @property
    def problem(self) -> str:
        """Why the library folder could not be read in the last turn, if that is so."""
        return self._feed.problem if self._feed else ""

    def refresh(
        self, feedback: Feedback, tuning: Tuning, clock: Callable[[], float]
    ) -> Edition | None:
        """The current edition, the same object if nothing changed.

        The placement depends on the whole library. So a new deployment has no edition until all
        files are read, and those that were fresh at the start have settled or changed again.
        """
        try:
            if feed := self._feed:
                feed.look(one.name for one in feedback.suspects if not self._origins_of(one.name))
            else:
                feed = self._feed = self._start(tuning, clock)
            self._on_feedback(feedback, feed.intake)
            feed.read()
            self._digests.save()
            if feed.ready:
                self._update(feed, feedback, tuning, clock())
        except OSError as error:
            why = with_cure(error, "--origin-disk")
            raise SrdsError(f"cannot write the server's state: {why}") from None
        finally:
            self._activity = ""
        pause_s = tuning.scan_s if feed.problem else feed.next_look_at - clock()
        self.pause_s = 0.0 if feed.busy else max(_LEAST_PAUSE_S, pause_s)
        return self._edition

    def close(self) -> None:
        if self._feed:
            self._feed.folder.close()

    def _start(self, tuning: Tuning, clock: Callable[[], float]) -> FolderFeed:
        state = DiskFolder(self._state)
        if tuning.origins:
            credentials = self._with_credentials
            self.origins = OriginFeed(self._state, tuning, self.tiering, credentials, self.wall_ns)
            origins = [name.decode() for name in self.origins.store.roots]
            for name in origins:
                if self._library and (self._library / name).exists():
                    self._log.warning("the origin %r hides the library's folder of that name", name)
            tuning = replace(tuning, exclude=(*tuning.exclude, *(f"/{one}" for one in origins)))
        self._digests = Digests(self._state, self.wall_ns)
        folder = LiveFolder(self._library, tuning, clock)
        found = folder.look()
        sizes = [fingerprint[0] for fingerprint in folder.files.values()]
        settings = with_subfile_limit(self._settings, self._network, state, sizes)
        self._signer = Signer(state, self._signing_key, self.wall_ns)
        stored = self._signer.catalogue
        if self.origins:
            self.origins.follow(stored)
        # A measured round must have the loads of `plan`, which are those of whole files. Stripes
        # have the same loads if all files are equally long and no random blocks are cached.
        striped = not self._exact or (
            len(set(sizes)) == 1 and settings.placement != "decentralized"
        )
        measured = (site.user for site in stored.sites.values() if site.measured)
        users = set(measured).intersection(self._network.users)
        self.tiering.on_measured({self._network.users.index(user): True for user in users})
        self.tiering.is_from_origin = lambda name: bool(self._origins_of(name))
        self._placements = Placements(
            self.tiering.model.network, self._scheme, settings, state, striped
        )
        self._placements.recover(stored, uniform=self.tiering.ranking.popularity == "uniform")
        self._contents = Contents(stored, self._placements.by_id, clock())
        self._moves = Moves(self._contents, self._placements, self.tiering, exact=self._exact)
        intake = Intake(self._library, self._digests, self._contents, tuning, clock)
        intake.on_look(found, [], self.wall_ns())
        gone = sum(name not in found and not self._origins_of(name) for name in stored.by_name)
        intake.warn_of_loss(gone, len(found))
        is_new = not stored.serial or not (self._contents.files or self.origins)
        return FolderFeed(folder, intake, found, wait_for_all=self._exact or is_new)

    def _origins_of(self, name: bytes) -> OriginFeed | None:
        """None for a name of the library folder."""
        origins = self.origins
        return origins if origins and name.partition(b"/")[0] in origins.store.roots else None

    def _update(self, feed: FolderFeed, feedback: Feedback, tuning: Tuning, now: float) -> None:
        """Give what has come in its tier, and publish it."""
        contents, hurry = self._contents, False
        if self.origins:
            suspects = {*feedback.doubted, *feedback.suspects}
            self.origins.check(one for one in suspects if self._origins_of(one.name))
            hurry = self.origins.update(contents, now) and self._edition is not None
        if feed.problem and not contents.touched_names and not contents.heads:
            return  # Moving files to other tiers may need to read them.
        contents.drop_absent(now - tuning.absent_s)
        self._activity = "" if self._edition else "choosing the placement"
        news, contents.news = contents.news and not hurry, contents.news and hurry
        in_hours, filled = feedback.in_hours, feedback.filled
        self._moves.work(now, feed.intake.restless, news=news, in_hours=in_hours, filled=filled)
        if self.origins:
            self.origins.forget_unheld(contents.touched_keys, self._is_cached, self._caches_bytes)
        self._publish(feed, now)

    @cached_property
    def _caches_bytes(self) -> int:
        """How much the users may keep of their own accord. With origins, their sizes are bytes."""
        sizes = map(CacheSize.parse, cache_sizes(self._network, self._settings).values())
        learns = self.tiering.ranking.popularity == "learn"
        return sum(int(size.amount) for size in sizes if learns and size.unit == "bytes")

    def _is_cached(self, key: bytes) -> bool:
        entry = self._contents.layouts.get(key)
        return bool(entry and self._placements.by_id[entry.tier].tier.stamps)

    def _on_feedback(self, feedback: Feedback, intake: Intake) -> None:
        self._signer.overtake(feedback.serial)
        self.tiering.on_measured(feedback.limited)
        for source in feedback.doubted.union(feedback.suspects):
            if entry := self._contents.layouts.get(source.digest[:16]):
                self._contents.touched_keys.add(entry.key)  # Its parity may be what was lost.
                if source in feedback.doubted:
                    self._parity.discard(entry)
                    intake.doubt(source.name)

    def _publish(self, feed: FolderFeed, now: float) -> None:
        contents, signer, placements = self._contents, self._signer, self._placements
        old = self._edition
        origins = self.origins.origins() if self.origins else ()
        scope = Scope(tuple(sorted(feed.folder.loops.items())), feed.gap, origins)
        touched = (
            contents.touched_names or contents.touched_keys or contents.heads or signer.must_publish
        )
        sites = self.tiering.sites
        same_sites = sites == tuple(signer.base.sites.values())
        if old and not touched and scope == old.catalogue.scope and same_sites:
            return
        sources = self._sources(feed.intake, now)
        used = {tier for tier, count in contents.tier_files.items() if count}
        placements.keep_only(used)
        main, before = placements.main(contents.tier_bytes), signer.base
        tiers = {tier: placements.by_id[tier].tier for tier in sorted(used)}
        change = replace(
            contents.change_from(before),
            scope=None if scope == before.scope else scope,
            sites=None if same_sites else sites,
            stripe_bytes=main.stripe_bytes,
            tiers=None if tiers == before.tiers else tuple(tiers.values()),
        )
        same_stripes = main.stripe_bytes == before.stripe_bytes
        same = same_stripes and (change.tiers, change.sites, change.scope) == (None, None, None)
        if change.items or not same or not before.serial or signer.must_publish:
            signer.publish(change)
            count = len(signer.catalogue.by_name)
            # With origins the count changes at each miss, which is no news.
            if not old or (len(old.catalogue.by_name) != count and not self.origins):
                self._log.info("the catalogue has %d files", count)
        self._edition = Edition(
            signer.catalogue,
            main.placement,
            {tier: placed.placement for tier, placed in placements.by_id.items()},
            sources,
            tuple(signer.history),
            self._signing_key,
        )
        self._tidy(old)
        contents.touched_names, contents.touched_keys, contents.heads = set(), set(), {}
        contents.published = True

    def _sources(self, intake: Intake, now: float) -> Layered[Source]:
        """Where each content is read from, with its parity. A file that fails is withdrawn."""
        contents = self._contents
        sources = self._edition.sources.copy() if self._edition else Layered[Source]()
        for key in list(contents.touched_keys):
            sources.remove(key)
            while key not in sources and (file := contents.file_of(key)):
                origins = self._origins_of(file.name)
                source = (origins.store.bodies if origins else intake).source(file)
                if (entry := contents.layouts[key]).codes or entry.stripe_codes:
                    self._activity = f"coding {quoted(file.name)}"
                    try:
                        source = replace(source, parity=self._parity.provide(source, entry))
                    except SourceChangedError:
                        if origins:
                            origins.forget(key)
                        else:
                            intake.on_unreadable(file.name)
                        contents.withdraw(file.name, now)
                        continue
                sources.update([(key, source)])
        return sources

    def _tidy(self, old: Edition | None) -> None:
        """Remove the parity and the block hashes that no content needs any more."""
        layouts = self._contents.layouts
        if not old:
            self._parity.keep_only(layouts.values())
            self._digests.keep_only_hashes(entry.digest for entry in layouts.values())
            return
        for key in self._contents.touched_keys:
            if entry := old.catalogue.by_key.get(key) or old.catalogue.absent.get(key):
                self._parity.discard(entry, layouts.get(key))
                if key not in layouts:
                    self._digests.discard_hashes(entry.digest)
