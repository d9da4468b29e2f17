"""The `hybrid-mpi` command. Each public module here is a subcommand, with `add_arguments` and `main`.

They import the science inside `main`, so that `--help` and `status` answer at once.
"""

import argparse
import importlib
import io
import os
import pkgutil
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NoReturn

from hybrid_mpi import __version__
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.process import handlers_kept
from hybrid_mpi.parallel.launcher import speaks
from hybrid_mpi.parallel.stopping import Stopped, abort_if_hosts_are_lost
from hybrid_mpi.parallel.supervisor import leave_exit_code

GRACE = 2.0  # seconds


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="hybrid-mpi",
        description="Additive and multiplicative systematics in galaxy maps.",
        epilog="Exit codes: 0 done; 2 bad input, nothing written; 75 stopped early and resumable; "
        "1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"hybrid-mpi {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in (module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")):
        module = importlib.import_module(f"{__name__}.{name}")
        purpose = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=purpose, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(command=module.main)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # ℓ and ε must not crash an ASCII locale
    with nullcontext() if argv is None else handlers_kept():  # a program of our own listens to its end
        code = _exit_code(argv)
    if argv is None:  # Python drops its handlers as it ends, and a late warning of the time limit would kill
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    leave_exit_code(code)
    abort_if_hosts_are_lost(code)
    return code


def _exit_code(argv: Sequence[str] | None) -> int:
    try:
        args = _parser().parse_args(argv)
        code = args.command(args)
        sys.stdout.flush()
        return code
    except (InputError, RunError) as error:
        if speaks():
            Console().error(error)
        else:
            time.sleep(GRACE)  # the launcher kills every rank when one exits, and rank 0 may be slower
        return error.exit_code
    except BrokenPipeError:  # as in `hybrid-mpi summary … | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Stopped as stop:
        Console().say(str(stop))
        return stop.exit_code
    except KeyboardInterrupt:
        Console().say("Interrupted.")
        return 1
