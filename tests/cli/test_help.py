from srds.cli.main import COMMANDS
from support.commands import invoke


def test_help_has_every_summary_whole_under_its_job():
    listed = " ".join(invoke("--help").stdout.split())
    for name in COMMANDS:
        summary = " ".join(invoke(name, "--help").stdout.split("\n\n")[1].split())
        assert f" {name} {summary}".replace("- ", "-") in listed.replace("- ", "-")
    assert listed.index("Running a mirror:") < listed.index(" up ") < listed.index("Studying")
