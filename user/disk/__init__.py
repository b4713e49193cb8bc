"""The stripes that a user has downloaded."""
