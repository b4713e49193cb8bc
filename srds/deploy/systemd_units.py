"""A systemd unit for each node, for hosts that have srds and the deployment at the same paths."""

import os
import re
import sys
from pathlib import Path

from srds.common.model.config import CONFIG_FILE
from srds.deploy.containers import PASSWORD_FILE, Container, containers_of
from srds.deploy.site import CREDENTIALS_PATH, Site

_UNIT = """\
# Install:  systemctl enable --now "$PWD/{file}"
# After `srds init --update`:  systemctl reload {file}
# To change a line and keep the change:  systemctl edit {file}
[Unit]
Description=srds {role} {name}
Wants=network-online.target
After=network-online.target remote-fs.target

[Service]
Type=exec
User={user}
{variables}ExecStart={command}
ExecReload=/bin/sh -c 'kill -HUP ${{MAINPID}}'
Restart=always
RestartSec=2
NoNewPrivileges=yes

[Install]
WantedBy=multi-user.target
"""


def unit_files(folder: Path, site: Site) -> dict[str, bytes]:
    """By their paths in the deployment's folder. The nodes run as the owner of their keys."""
    folder = folder.resolve()
    owner = folder.stat().st_uid if folder.exists() else os.getuid()
    units = {}
    for container in containers_of(site.network):
        file = f"srds-{container.service}.service"
        variables, command = _start(folder, site, container)
        text = _UNIT.format(
            file=file,
            role=container.role,
            name=container.node.replace("%", "%%"),
            user=owner,
            variables="".join(f"Environment={_quoted(pair)}\n" for pair in variables),
            command=" ".join(command),
        )
        units[f"systemd/{file}"] = text.encode()
    return units


def _start(folder: Path, site: Site, container: Container) -> tuple[list[str], list[str]]:
    """What differs between hosts is a variable, since `systemctl edit` changes one easily."""
    words = ["-P", "-m", "srds", container.role, f"--config={folder / CONFIG_FILE}"]
    variables, uses = [], []
    if container.role != "server":
        words.append(f"--name={container.node}")
    elif site.has_folder:
        variables.append(f"SRDS_LIBRARY={site.library or folder / 'library'}")
        uses.append("${SRDS_LIBRARY}")
    if container.role == "server" and site.credentials:
        words.append(f"--origin-credentials={folder / CREDENTIALS_PATH}")
    if container.role != "relay":
        variables.append(f"SRDS_HTTP=127.0.0.1:{site.ports[container.node]}")
        uses.append("--http=${SRDS_HTTP}")
        words += [f"--http-password-file={folder / PASSWORD_FILE}"] if site.password else []
    literal = [_quoted(word.replace("$", "$$")) for word in words]
    return variables, [_quoted(sys.executable), *literal, *uses]


def _quoted(word: str) -> str:
    """One word as systemd reads it (systemd.syntax(7)), in which `%` starts no specifier."""
    data = os.fsencode(word.replace("%", "%%"))
    if re.fullmatch(rb"[\w./:=-]+", data):
        return word
    escaped = re.sub(rb'[^ -~]|["\\]', lambda found: b"\\x%02x" % found[0][0], data)
    return f'"{escaped.decode()}"'
