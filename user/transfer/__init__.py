"""Asks for the blocks that clients want, and verifies them."""
