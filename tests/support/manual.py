"""What the user docs of a release show, and so what programs may rely on."""

import re

from support.networks import ROOT

_FOR_DEVELOPERS = {"architecture", "formats", "glossary", "optimal", "performance", "protocol"}
_LINES = (ROOT / "tests/promises/breaks.txt").read_text().splitlines()
BREAKS = {line for line in _LINES if line and not line.startswith("#")}


class Manual:
    def __init__(self, release):
        pages = [release.source / "README.md", *sorted(release.source.glob("docs/*.md"))]
        self.pages = {p.stem: p.read_text() for p in pages if p.stem not in _FOR_DEVELOPERS}

    def names(self, *pages):
        """The words in the code of these pages, or of all, less the deliberate breaks."""
        text = "\n".join(self.pages[page] for page in pages or self.pages)
        code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
        return set(re.findall(r"[\w-]+", code)) - BREAKS

    def command_lines(self, command):
        """The words after `srds` of each example of this command that has no broken name."""
        lines = re.findall(rf"^srds ({command} .*)", "\n".join(self.pages.values()), re.MULTILINE)
        return [line.split() for line in lines if BREAKS.isdisjoint(line.split())]

    def fields_of(self, printed):
        """This JSON with only the fields that the docs name. A load's `_exact` goes with it."""
        names = self.names()

        def shown(value):
            if isinstance(value, dict):
                keys = [k for k in value.keys() - BREAKS if k.removesuffix("_exact") in names]
                return {key: shown(value[key]) for key in keys}
            return list(map(shown, value)) if isinstance(value, list) else value

        return shown(printed)
