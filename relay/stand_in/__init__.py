"""The relay as a source of its users, while the server is away."""
