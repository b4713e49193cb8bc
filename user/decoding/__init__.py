"""Recovers a user's own bytes from coded frames."""
