"""The kinds of story that a seed can tell. Each module has a function `tell`."""
