import json
from fractions import Fraction

import pytest

from srds.scenarios.claims import claims
from support.commands import invoke


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    ("option", "measured"),
    [("--no-measure", 0), pytest.param("--measure", 23, marks=pytest.mark.slow)],
)
def test_every_number_of_the_paper(option, measured):
    claims = json.loads(invoke("paper", option, "--json").stdout)["claims"]
    assert len(claims) == 32 and sum(bool(claim["measured"]) for claim in claims) == measured
    misprinted = [claim for claim in claims if claim["misprint"]]
    assert [claim["planned"] for claim in misprinted] == [["1/10", "1/30", "1/20", "1/20"]]
    for claim in claims:
        printed = [Fraction(figure) for figure in claim["paper"]]
        assert claim["misprint"] or [Fraction(figure) for figure in claim["planned"]] == printed
        assert not claim["measured"] or claim["measured"] == pytest.approx(printed, rel=0.005)


def test_the_last_line_is_a_verdict(monkeypatch):
    first = next(iter(claims()))
    for printed, status, words in ((first.printed, 0, "all 1 figures agree"), ("9", 1, "1 of 1")):
        only = [first._replace(printed=printed)]
        monkeypatch.setattr("srds.report.paper_check.claims", only.copy)
        last = invoke("paper", "--no-measure", status=status).stdout.splitlines()[-1]
        assert last.startswith(f"Verdict: {words}")
