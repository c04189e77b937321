"""Progress on standard error: a bar for a person, and a few whole lines for a log file."""

import sys
import time
from typing import Any, Self

from numba.core import event

from .kernel import kernel

# A call that ends sooner shows nothing.
_QUIET_SECONDS = 2.0
# A log gets a line for each stage, and another this often while one lasts.
_LOG_SECONDS = 60.0
_COMPILING = (
    "ffc: compiling for this machine. "
    "The first use of each tool takes some seconds more, once per install."
)


class _Compiles(event.Listener):
    """Notices when numba compiles one of our kernels, which it does not do for a cached one."""

    seen = False
    announced = False

    def on_start(self, started: Any) -> None:
        # This hears every compilation in the process, also of generated functions with no module.
        function = getattr(started.data["dispatcher"], "py_func", None)
        if str(getattr(function, "__module__", None)).startswith("ffc."):
            self.seen = True

    def on_end(self, _: Any) -> None:
        pass


_COMPILES = _Compiles()
event.register("numba:compile", _COMPILES)


class Progress:
    """Shows how far one computation has come."""

    def __init__(self, *, shown: bool) -> None:
        self._shown = shown
        self._started = time.monotonic()
        self._bar: Any = None
        self._drawn: tuple[str, int] | None = None
        self._logged: dict[str, float] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, stage: str, done: float) -> None:
        """Show that the share `done` of `stage` is finished."""
        if not self._shown:
            return
        if _COMPILES.seen and not _COMPILES.announced:
            self._announce_compiling()

        elapsed = time.monotonic() - self._started
        if elapsed <= _QUIET_SECONDS:
            return
        if _is_watched():
            self._draw(stage, done, elapsed)
        else:
            self._log(stage, done, elapsed)

    def _announce_compiling(self) -> None:
        _COMPILES.announced = True
        if not _is_new_install():
            return
        if self._bar is not None:
            self._bar.clear()
        print(_COMPILING, file=sys.stderr, flush=True)

    def _log(self, stage: str, done: float, elapsed: float) -> None:
        if stage in self._logged and elapsed - self._logged[stage] < _LOG_SECONDS:
            return
        self._logged[stage] = elapsed
        print(f"ffc: {stage}, {done:.0%} done after {elapsed:.0f} s", file=sys.stderr, flush=True)

    def _draw(self, stage: str, done: float, elapsed: float) -> None:
        if self._bar is None:
            # tqdm's text bar redraws in notebooks too, and needs no widget extension.
            from tqdm import tqdm

            bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
            self._bar = tqdm(total=1, leave=False, bar_format=bar_format)

        # A notebook stores every redraw, so draw once a second, or for a new stage.
        if self._drawn != (stage, int(elapsed)):
            self._drawn = (stage, int(elapsed))
            self._bar.desc = stage
            self._bar.n = done
            self._bar.refresh()


@kernel
def _witness() -> None:
    """Do nothing, but leave a trace in numba's cache."""


def _is_new_install() -> bool:
    """Say whether this is the first process to ask, of this install on this kind of processor."""
    _witness()
    return not getattr(_witness, "stats").cache_hits  # noqa: B009


def _is_watched() -> bool:
    """Test for a terminal or a notebook."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
