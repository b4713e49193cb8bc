"""What will save bytes on a network, in a sentence for each kind of user that it has."""

from collections.abc import Collection

from srds.common.model.lone_users import lone_users
from srds.common.model.network import Network
from srds.common.model.text import counted, printable

_NAMES_SHOWN = 4


def savings_text(network: Network) -> str:
    lone = lone_users(network)
    sharing = [user for user in range(len(network.users)) if user not in lone]
    on_medium = [u for u in lone if any(network.media[relay] for relay in network.relays_of[u])]
    own_cache = (
        "bytes are saved by its own cache, which keeps the whole files that it asks for most"
    )
    sentences = []
    if own_link := lone.difference(on_medium):
        sentences.append(
            f"With a link to itself ({_names(network, own_link)}), a user's {own_cache}."
        )
    if on_medium:
        sentences.append(
            f"On a medium that carries a copy for each ({_names(network, on_medium)}), "
            f"a user's {own_cache}."
        )
    if sharing:
        helped = any(network.upload_rates[user] for user in sharing)
        last = "by neighbours who send to each other" if helped else "by their caches"
        sentences.append(
            f"Behind a shared link from the server ({_names(network, sharing)}), bytes are saved "
            f"by sending a file once for all who want it, by coding while several download, and "
            f"{last}."
        )
    return "\n".join(sentences)


def _names(network: Network, users: Collection[int]) -> str:
    if len(users) > _NAMES_SHOWN:
        return counted(len(users), "user")
    return printable(", ".join(network.users[user] for user in sorted(users)))
