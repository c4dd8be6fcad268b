"""The entry point: errors and warnings become one plain line each on standard error."""

import functools
import gc
import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout

from bigspatial_jax.base import digests
from bigspatial_jax.base.errors import BigspatialError
from bigspatial_jax.base.terminal import printable
from bigspatial_jax.cli.parser import parse


def _show_warning(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def _showing_once() -> Callable[..., None]:
    """Give a `showwarning` that skips repeats, as when two steps check the same sites."""
    show = functools.cache(_show_warning)
    return lambda message, *_, **__: show(str(message))


def _dispatch(arguments: Namespace) -> None:
    if arguments.command == "summary" and (kept := digests.stored(arguments.run)):
        for message in kept[1]["diagnostics"]["warnings"]:
            _show_warning(message)
        print(digests.json_text(kept[1]) if arguments.json else kept[0])
        return

    import jax

    from bigspatial_jax.runtime import devices, hosts, placement

    if (device := getattr(arguments, "device", None)) == "cpu":
        # Merely starting a GPU's backend takes some of its memory from other programs.
        jax.config.update("jax_platforms", "cpu")
    devices.configure(cache=True)
    if arguments.command not in ("run", "reproduce", "demo"):
        hosts.distribute_from_environment()
    # Importing the commands starts JAX, so it comes last.
    from bigspatial_jax.cli import commands

    with (
        redirect_stdout(sys.stdout if hosts.leads() else io.StringIO()),
        placement.on_device(device),
    ):
        getattr(commands, arguments.command)(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. It exits with 1 after an error, 2 for bad usage and 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Summaries and tables have accents and Greek letters, which some locales lack.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = Namespace(command="run", words=words[1:]) if words[:1] == ["run"] else parse(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _showing_once()
            _dispatch(arguments)
    except (BigspatialError, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        # Only a run that this command has begun to write adds a note on how to go on.
        print("\nInterrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return 130
    return 0


def command() -> int:
    """`main`, as a process of its own."""
    # Importing and tracing make objects that all stay alive, so looking for garbage finds none.
    gc.set_threshold(100_000, 20, 100)
    status = main()
    gc.freeze()
    return status
