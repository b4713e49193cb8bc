"""The server: catalogue, placement, rounds and encoding."""
