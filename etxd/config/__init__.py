"""The configuration file, its keys, key files and units."""
