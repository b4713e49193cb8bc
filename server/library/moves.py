"""Gives files the tiers that were chosen for them.

A change of tier sends only the difference, so all files move at once.
"""

from collections.abc import Container

import numpy as np

from srds.coding.model.placement import Budget
from srds.coding.tiers.policy import RANK_RISE
from srds.common.store.catalogue import in_order
from srds.server.library.contents import UNPLACED, Contents
from srds.server.library.placements import Placements
from srds.server.popularity import Tiering

# Choosing tiers looks at every file. With 200,000 files, they are chosen at most every 50 s.
_PLANNED_FILES_PER_S = 4000


class Moves:
    """With `exact`, what caches hold counts for nothing."""

    def __init__(
        self, contents: Contents, placements: Placements, tiering: Tiering, *, exact: bool
    ) -> None:
        self._contents, self._placements, self._tiering = contents, placements, tiering
        self._exact = exact
        # Equal files are placed once, as the most valuable of them is. This has, by name, what was
        # chosen for the others.
        self._overruled: dict[bytes, Budget] = {}
        self._news, self._plan_at = False, 0.0
        if placements.inherited:
            tiering.rest()
        # A file gets a new number, which tells nodes to fill it again, if their parts have changed
        # or its stripes have. Release 0.1.0 stored every file as one stripe.
        for key, entry in list(contents.layouts.items()):
            if placed := placements.by_id.get(entry.tier):
                same_stripes = entry.stripe_bytes == placed.stripe_of(entry.size)
                if entry.tier in placements.refitted or not same_stripes:
                    contents.place(key, placed, entry.rank)

    def work(
        self, now: float, restless: Container[bytes], *, news: bool, in_hours: bool, filled: bool
    ) -> None:
        """`news` says that the library has changed, `in_hours` that caches may be filled now, and
        `filled` that they all have been. `restless` names are not to be cached."""
        contents, placements = self._contents, self._placements
        self._news |= self._tiering.due(may_move=in_hours) | news
        if self._news and now >= self._plan_at:
            self._plan(restless, may_move=in_hours, filled=filled)
            self._news, self._plan_at = False, now + len(contents.layouts) // _PLANNED_FILES_PER_S
        if contents.tier_files[UNPLACED]:  # Served uncached until the next plan.
            none = placements.of(placements.none)
            for key in in_order(contents.touched_keys & contents.layouts.keys()):
                if contents.layouts[key].tier == UNPLACED:
                    contents.place(key, none, 0)

    def _plan(self, restless: Container[bytes], *, may_move: bool, filled: bool) -> None:
        contents, placements = self._contents, self._placements
        names, keys = contents.library()
        entries = [contents.layouts[key] for key in keys]
        budgets = {} if self._exact else {n: p.budget for n, p in placements.by_id.items()}
        held = [
            self._overruled.get(name, budgets[entry.tier]) if entry.tier in budgets else None
            for name, entry in zip(names, entries, strict=True)
        ]
        sizes = [entry.size for entry in entries]
        tiers = self._tiering.choose(names, sizes, held, may_move=may_move)
        targets = {n: placements.of(tiers.budgets[n]) for n in np.unique(tiers.of_file).tolist()}
        # When a user has left, two tiers can have the same budget. Their files stay where they are.
        staying = {
            (n, tier): placed
            for n, to in targets.items()
            for tier, placed in placements.by_id.items()
            if placed.budget == to.budget
        }
        if not placements.by_id:
            placements.of(placements.full_budget(0, 0))
        of_file, ranks = tiers.of_file.tolist(), tiers.ranks.tolist()
        self._overruled, seen = {}, set()
        for n in np.argsort(-tiers.value, kind="stable").tolist():
            key, entry = keys[n], entries[n]
            to = staying.get((of_file[n], entry.tier), targets[of_file[n]])
            if key in seen:
                if to.tier.id != contents.layouts[key].tier:
                    self._overruled[names[n]] = to.budget
                continue
            seen.add(key)
            rank, absent = ranks[n], key in contents.absent_since
            if to.tier.id == entry.tier:
                if rank >= entry.rank + RANK_RISE and to.tier.stamps and not (filled or absent):
                    contents.place(key, to, rank)
            elif not absent and names[n] not in restless:
                contents.place(key, to, rank)
            elif (none := placements.of(placements.none)).tier.id != entry.tier:
                contents.place(key, none, 0)
