"""The command line: `ffc cluster`, `ffc annotate`, `ffc reference`, `ffc ingest` and `ffc demo`."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from .._runtime.messages import command_line
from ._parser import parse

__all__ = ["main", "run"]

# Where the function of each command is.
_MODULES = {
    "cluster": "_cluster",
    "annotate": "_annotate",
    "ingest": "_mapping",
    "reference": "_mapping",
    "demo": "_demo",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A failure is one line on standard error."""
    args = parse(argv)
    # A pipe on Windows has no Greek letters for the name of a marker or a folder.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    say_once = cache(_say)
    with warnings.catch_warnings(), command_line():
        # Warnings are part of what a command says, whatever Python is set to hide.
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
        try:
            module = import_module(f"{__name__}.{_MODULES[args.command]}")
            getattr(module, args.command)(args)
        except KeyboardInterrupt:
            _say("interrupted")
            return 130
        except Exception as error:
            # The text of a KeyError would come in quotes.
            cause = error.args[0] if isinstance(error, KeyError) and error.args else error
            _say(f"error: {str(cause) or type(error).__name__}")
            return 1
    return 0


def run() -> None:
    """Run as a program. A scheduler's SIGTERM is taken as Ctrl-C, so that no draft is left."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())


def _say(message: str) -> None:
    """Print a message on one line, however many it had."""
    print("ffc:", *(line.strip() for line in message.splitlines()), file=sys.stderr)
