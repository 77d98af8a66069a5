"""etxd's directory of who owns which prefix, and the kernel's routes that follow from it."""
