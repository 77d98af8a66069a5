"""The only code that touches the kernel: sockets, routes, the trap, route use, sysctls."""

import importlib.util
import sys


def _defer_package_body(package: str) -> None:
    """Make a package's submodules importable without running its __init__ until that is needed.

    pyroute2's __init__ loads all of pyroute2, an SQL layer included: a third of the daemon's
    memory and most of its start-up time. `from pyroute2 import IPRoute` still works afterwards.
    """
    spec = None if package in sys.modules else importlib.util.find_spec(package)
    if spec is None or spec.loader is None:
        return
    module, loader = importlib.util.module_from_spec(spec), spec.loader

    def load_on_demand(name: str) -> object:
        if importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(name)  # the import system goes on to load the submodule
        del vars(module)["__getattr__"]
        loader.exec_module(module)
        return getattr(module, name)

    vars(module)["__getattr__"] = load_on_demand
    sys.modules[package] = module


_defer_package_body("pyroute2")
