"""The `srds` command."""

import gc
import importlib
import os
import signal
import sys
from types import FrameType

import click

from srds.common.model.errors import SrdsError

# The sections of `--help`. A command is a module of srds.cli.commands, imported when it is used.
_JOBS = {
    "Running a mirror": ("estimate", "up", "get", "ls", "status", "check"),
    "Deploying on several machines": ("init", "provision", "server", "relay", "user"),
    "Studying schemes": ("demo", "plan", "run", "curve", "paper"),
}
COMMANDS = tuple(name for names in _JOBS.values() for name in names)


def _command(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"srds.cli.commands.{name}").command
    return command


def _summary(name: str) -> str:
    """The first paragraph of the command's own help."""
    return " ".join((_command(name).help or "").partition("\n\n")[0].split())


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return _command(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """click's own list is one section, and cuts each summary at the end of its line."""
        width = max(map(len, COMMANDS))
        for job, names in _JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), _summary(name)) for name in names])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except SrdsError as error:
            click.echo(f"srds: {error}", err=True)
            ctx.exit(error.exit_status)
        except BrokenPipeError:
            raise
        except OSError as error:
            click.echo(f"srds: {error}", err=True)
            ctx.exit(1)


@click.group(
    "srds",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="srds")
def srds() -> None:
    """Coded caching for relay networks, on real files, over real sockets.

    Exit status: 0 success; 1 a delivery or a verification failed; 2 bad input.

    \b
    Example:
      srds demo
    """


def _terminate(number: int, frame: FrameType | None) -> None:
    sys.exit(128 + number)  # Unwinds, so that a launcher stops its nodes and tidies up.


def tune_interpreter() -> None:
    # Plans are very many small objects, and have no cycles, so collect seldom. The loop stands
    # still meanwhile: the second figure keeps a collection short, and the third a full one rare.
    gc.set_threshold(100_000, 2, 150)
    # After each system call, a node's loop waits this long for a thread that is planning.
    sys.setswitchinterval(0.0002)


def main() -> None:
    # numpy's BLAS would start a thread for each core in every node, and nothing here uses it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tune_interpreter()
    signal.signal(signal.SIGTERM, _terminate)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _terminate)
    srds(prog_name="srds")
