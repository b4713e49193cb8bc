"""Write the top-level deployment, the paper's first example, with the code behind `srds init`."""

from pathlib import Path

from srds.cli.compose_file import COMPOSE_FILE, Sources, compose_file
from srds.cli.containers import containers_of, link_addresses
from srds.cli.image_source import dockerfile
from srds.common.config import Config
from srds.common.network import Network
from srds.common.settings import Settings, Tuning


def top_level_files() -> dict[str, bytes]:
    network = Network.combination(4, 2)
    # The default cache, a third of the library, is the paper's 2 files of 6 and suits any folder.
    config = Config.of(network, Settings(), Tuning(), link_addresses(containers_of(network)))
    compose = compose_file(network, Sources(build=".", config="./deploy/srds.toml", keys=None))
    return {
        COMPOSE_FILE: b"# Written by deploy/regenerate.py. See docs/deploy.md.\n#\n" + compose,
        "Dockerfile": b"# Copied from cli/assets by deploy/regenerate.py.\n" + dockerfile(),
        "deploy/srds.toml": config.to_toml(),
    }


if __name__ == "__main__":
    for name, content in top_level_files().items():
        (Path(__file__).parent.parent / name).write_bytes(content)
