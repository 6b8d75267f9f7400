"""The command line. Each command is a module with `run(arguments)`, imported only when it is called."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard._utils.version import __version__
from lit_guard.errors import LitGuardError, nearest

__all__ = ["main"]

_COMMANDS = {
    "train": "Train and test a model, once for each seed",
    "predict": "Write each node's class and confidence from a checkpoint",
    "evaluate": "Attack a checkpoint in several ways, and give its worst case",
    "attack": "Write a poisoned graph and its list of flips",
    "sweep": "Run a grid of experiments",
    "benchmark": "Run your own defense through a fixed suite of attacks, beside ours",
    "report": "Make tables, plots and an HTML page from a folder of results",
    "explain": "Draw one node's neighbourhood when clean, attacked and guarded",
    "audit": "Rank a graph's edges by suspicion",
    "demo": "Train on a small poisoned graph, with and without the guard",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 0, 2 for bad input, or 130 when stopped.

    Args:
        arguments: The words after `lit-guard`; by default the process's own.

    Example:
        >>> main(["--version"])
    """
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    # A terminal's code page may lack β, or a letter of the user's own.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if command in ("-h", "--help"):
            print(_usage())
        elif command == "--version":
            print(__version__)
        elif command not in _COMMANDS:
            raise LitGuardError(f"there is no command {command!r}. {nearest(command, _COMMANDS)}")
        else:
            # A config may name the user's own classes, in a module beside it.
            if str(Path.cwd()) not in sys.path:
                sys.path.append(str(Path.cwd()))
            import_module(f"{__name__}.{command}").run(rest)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if (complaint := _complaint(error)) is None:
            raise
        print(f"error: {complaint}", file=sys.stderr)
        return 2
    return 0


def _complaint(error: Exception) -> str | None:
    """One line for what the user can correct; None for a fault of ours."""
    if lack := explain_resource_error(error):
        return lack
    if isinstance(error, OSError) and error.strerror is not None:
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror}. Check the path, its permissions and the disk."
    return str(error) if isinstance(error, LitGuardError) else None


def _usage() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, summary in _COMMANDS.items())
    return f"usage: lit-guard COMMAND [options]\n\n{commands}\n\n`lit-guard COMMAND --help` lists a command's options."
