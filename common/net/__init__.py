"""Sockets, sessions and the loop that runs a node."""
