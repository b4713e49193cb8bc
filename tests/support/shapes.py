"""Compare what two versions of a program print."""


def losses(old, new, *, values=False, path=""):
    """Where `new` lacks a field of `old` or has another type there, or with `values`, differs."""
    if path.endswith(".wants") and isinstance(new, dict):  # Its keys are users, not fields.
        old, new = list(old.values()), list(new.values())
    if path.endswith(".slow_users"):  # Whether any user is slow depends on the machine's load.
        return [] if isinstance(new, list) else [f"{path} is no list"]
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}.{key} is gone" for key in old if key not in new]
        pairs = [(f"{path}.{key}", old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list):
        changed = len(old) != len(new) if values else old and not new
        lost = [f"{path} had {len(old)} items, and has {len(new)}"] if changed else []
        pairs = [(f"{path}[{n}]", *pair) for n, pair in enumerate(zip(old, new, strict=False))]
    else:
        same = old == new if values else _kind(old) is _kind(new) or old is None
        return [] if same else [f"{path} was {old!r}, and is {new!r}"]
    return lost + [loss for at, a, b in pairs for loss in losses(a, b, values=values, path=at)]


def _kind(value):
    return float if type(value) is int else type(value)
