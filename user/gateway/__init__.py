"""The library over HTTP, for a user's clients."""
