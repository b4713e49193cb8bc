"""The server's links: which are up, how fast they are, and who may send next."""
