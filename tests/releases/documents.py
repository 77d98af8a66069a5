"""Comparing what two versions print as JSON."""

# What these hold depends on what happened, or is documented as free to change.
OPEN_MAPS = {"control_by_type", "details", "dropped", "events", "values"}


def keys_of(document, path=""):
    """The path to every key. A list stands for all of its items."""
    if isinstance(document, list):
        return {key for item in document for key in keys_of(item, f"{path}[]")}
    if not isinstance(document, dict):
        return set()
    found = {f"{path}.{key}" for key in document}
    for key, value in document.items():
        if not (key in OPEN_MAPS and isinstance(value, dict)):
            found |= keys_of(value, f"{path}.{key}")
    return found


def assert_no_key_is_gone(old, new):
    assert keys_of(old), "the release printed nothing to compare"
    assert keys_of(old) - keys_of(new) == set()


def restricted(new, old):
    """`new` without the keys that it has gained, at any depth."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: restricted(new[key], old[key]) for key in old if key in new}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(restricted, new, old))
    return new
