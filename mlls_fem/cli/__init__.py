"""The `mlls-fem` command.

A subcommand is the module of its name, with `add_arguments(parser)` and `main(arguments)`, which
returns the exit code. Only the module that is asked for is imported.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

import mlls_fem
from mlls_fem.cli.exits import FAILED, STOPPED_EARLY, explain

_COMMANDS = {
    "run": "run a study file, or resume it",
    "check": "measure a study's convergence rates in a cheap pilot run",
    "table": "fit a surrogate to the solves in a CSV file",
    "eval": "evaluate a saved surrogate at the points of a CSV file",
    "report": "write the HTML report of a saved result",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else list(argv)
    arguments = _parser(words[0] if words else None).parse_args(words)
    try:
        code: int = arguments.main(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Keep Python from flushing again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        print("mlls-fem: interrupted", file=sys.stderr)
        return STOPPED_EARLY
    except Exception as error:
        print(explain(error, arguments.traceback), file=sys.stderr)
        return FAILED
    return code


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mlls-fem", description=mlls_fem.__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {mlls_fem.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = importlib.import_module(f"mlls_fem.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--traceback", action="store_true", help="show errors in full")
            command.set_defaults(main=module.main)
    return parser
