"""Keeps a relay's or a user's catalogue and cache up to date."""
