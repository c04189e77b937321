"""Public names that are imported on first use, so that a run loads only the tools that it calls."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, **elsewhere: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Make a package's `__getattr__` and `__dir__` for the names in its `__all__`.

    `name` is in the module `_name`, unless it is `elsewhere`. One that is in a module of that same
    name is the module itself.
    """
    namespace = vars(sys.modules[package])
    modules = {name: f"_{name}" for name in namespace["__all__"]} | elsewhere

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{modules[name]}")
        namespace[name] = module if modules[name] == name else getattr(module, name)
        return namespace[name]

    return get, lambda: sorted({*namespace, *modules})
