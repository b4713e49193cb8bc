"""The relay: forwarding and the relay cache."""
