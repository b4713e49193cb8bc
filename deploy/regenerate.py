"""Write the top-level deployment, the paper's first example, with the code behind `srds init`."""

from pathlib import Path

from srds.common.model.config import Config
from srds.common.model.network import Network
from srds.common.model.settings import Settings, Tuning
from srds.deploy.compose_file import Sources, compose_file
from srds.deploy.containers import containers_of, link_addresses
from srds.deploy.image_source import dockerfile
from srds.deploy.site import COMPOSE_FILE, Site, http_ports


def top_level_files() -> dict[str, bytes]:
    network = Network.combination(4, 2)
    # The default cache, a third of the library, is the paper's 2 files of 6 and suits any folder.
    config = Config.of(network, Settings(), Tuning(), link_addresses(containers_of(network)))
    sources = Sources(build=".", config="./deploy/srds.toml", keys=None)
    compose = compose_file(Site(config, http_ports(network)), sources)
    return {
        COMPOSE_FILE: b"# Written by deploy/regenerate.py. See docs/deploy.md.\n#\n" + compose,
        "Dockerfile": b"# Copied from srds/deploy/assets by deploy/regenerate.py.\n" + dockerfile(),
        "deploy/srds.toml": config.to_toml(),
    }


if __name__ == "__main__":
    for name, content in top_level_files().items():
        (Path(__file__).parent.parent / name).write_bytes(content)
