"""Interface names with wildcards: `*` for any text, and `?` for one character."""

from fnmatch import fnmatchcase


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def matches(pattern: str, name: str) -> bool:
    return fnmatchcase(name, pattern.replace("[", "[[]"))  # a bracket stands for itself
