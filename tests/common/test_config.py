from srds.common.model.config import Config, read_config
from srds.common.model.network import Network
from srds.common.model.settings import Settings, Tuning


def test_upload_rates_are_kept_and_a_users_own_comes_first(tmp_path):
    own = {"ann": "0", "bob": "16 Mbit/s"}
    network = Network.from_links({"hub": ["ann", "bob", "cy"]}, uploads=own)
    path = tmp_path / "srds.toml"
    for default, rate in ((None, 0), ("8 Mbit/s", 1e6)):
        config = Config.of(network.with_defaults(upload=default), Settings(), Tuning(), {})
        path.write_bytes(config.to_toml())
        assert read_config(path)[1].upload_rates == (0, 2e6, rate)


def test_a_cache_size_needs_no_quotes(tmp_path):
    path = tmp_path / "srds.toml"
    tables = '[coding]\ncache = 1.5\n[addresses]\n[relays.hub]\nusers = ["ann"]\n'
    path.write_text(f"format = 1\n{tables}[users.ann]\ncache = 2\n")
    config, network = read_config(path)
    assert (config.coding.cache, *network.caches) == ("1.5", "2")
