"""What will save bytes on a network, in a sentence for each kind of user that it has."""

import textwrap
from collections.abc import Collection

from srds.common.model.lone_users import lone_users
from srds.common.model.network import Network
from srds.common.model.text import counted, printable

_NAMES_SHOWN = 4


def savings_text(network: Network) -> str:
    lone = lone_users(network)
    sharing = [user for user in range(len(network.users)) if user not in lone]
    on_medium = [u for u in lone if any(network.media[relay] for relay in network.relays_of[u])]
    cure = "bytes are saved by each one's cache, which keeps the whole files that it asks for most"
    sentences = []
    if own_link := lone.difference(on_medium):
        sentences.append(f"On links of their own ({_names(network, own_link)}), {cure}.")
    if on_medium:
        sentences.append(
            f"On a medium with a copy for each ({_names(network, on_medium)}), {cure}."
        )
    if sharing:
        helped = any(network.upload_rates[user] for user in sharing)
        last = "by neighbours who send to each other" if helped else "by their caches"
        sentences.append(
            f"Behind a shared link from the server ({_names(network, sharing)}), bytes are saved "
            f"by sending a file once for all who want it, by coding while several download, and "
            f"{last}."
        )
    return "\n".join(textwrap.fill(sentence, 100) for sentence in sentences)


def _names(network: Network, users: Collection[int]) -> str:
    if len(users) > _NAMES_SHOWN:
        return counted(len(users), "user")
    return printable(", ".join(network.users[user] for user in sorted(users)))
