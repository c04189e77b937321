"""An object that takes a PCA, a tree and markers without being changed."""

from collections.abc import Mapping
from typing import Any

from .handle import Handle


class _Entries:
    """An object's entries, with an `obsm`, a `varm` and a `uns` of their own."""

    def __init__(self, target: Any) -> None:
        self._target = target
        self.obsm = dict(target.obsm)
        self.varm = dict(target.varm)
        self.uns = dict(target.uns)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)


class StandIn(Handle):
    """Stands in for the data in a call of `tree` or `explain`. It copies no matrix."""

    def __init__(self, handle: Handle) -> None:
        super().__init__(handle.data, handle.mod)
        self._entries = _Entries(handle.target)
        self._modalities = handle.modalities

    @property
    def target(self) -> Any:
        """The entries that stand in."""
        return self._entries

    @property
    def modalities(self) -> Mapping[str, Any]:
        """Those of the object."""
        return self._modalities

    def check_writable(self, *, copy: bool = False) -> None:
        """Allow anything, a view of a backed object too."""

    def write(self, *, stale: Any = None, **entries: Mapping[str, Any]) -> None:
        """Set entries here, and none in the object."""
        for slot, values in entries.items():
            if values:
                getattr(self._entries, slot).update(values)
