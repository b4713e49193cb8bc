"""Helping neighbours: uploads, news of what is kept, and blame for wrong bytes."""
