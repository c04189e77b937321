"""An object that takes a PCA, a tree and markers without being changed."""

from collections.abc import Mapping
from typing import Any

from .handle import Handle


class _Overlay:
    """An object's entries, with an `obsm`, a `varm` and a `uns` of their own."""

    def __init__(self, target: Any) -> None:
        self._target = target
        self.obsm = dict(target.obsm)
        self.varm = dict(target.varm)
        self.uns = dict(target.uns)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)


class Scratch(Handle):
    """Stands in for the data in a call of `tree` or `explain`. It copies no matrix."""

    def __init__(self, handle: Handle) -> None:
        super().__init__(handle.data, handle.mod)
        self._overlay = _Overlay(handle.target)
        self._modalities = handle.modalities

    @property
    def target(self) -> Any:
        """The overlay."""
        return self._overlay

    @property
    def modalities(self) -> Mapping[str, Any]:
        """Those of the object."""
        return self._modalities

    def check_writable(self, *, copy: bool = False) -> None:
        """Allow anything, a view of a backed object too."""

    def write(self, *, stale: Any = None, **entries: Mapping[str, Any]) -> None:
        """Set entries of the overlay."""
        for slot, values in entries.items():
            if values:
                getattr(self._overlay, slot).update(values)
