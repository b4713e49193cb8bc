"""The HTTP server of a node, and the routes that every role has."""
