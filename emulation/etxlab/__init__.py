"""The etxd testbed. Its commands and files are public; its Python modules are not."""
