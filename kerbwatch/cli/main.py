"""The command line. A command's module is imported only when it runs, so that `--help` is quick."""

import importlib
import io
import os
import sys
from collections.abc import Sequence

from kerbwatch.cli import memory
from kerbwatch.cli.logs import log_to_stderr
from kerbwatch.cli.options import command_parser
from kerbwatch.model.errors import Failure, InputError

_WRONG_INPUT = 2
_INTERRUPTED = 130
_READING_FILES = ("analyse", "export", "read", "report")


def main(argv: Sequence[str] | None = None) -> int:
    memory.collect_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for a terminal that has only ASCII
    try:
        arguments = command_parser().parse_args(argv)
        arguments.words = tuple(sys.argv[1:] if argv is None else argv)
        log_to_stderr(timed=arguments.command in ("run", "demo"))
        if arguments.command in _READING_FILES:
            memory.reuse_freed()
        module = "importing" if arguments.command == "import" else arguments.command
        code: int = importlib.import_module(f"kerbwatch.cli.{module}").main(arguments)
        sys.stdout.flush()
    except (InputError, Failure) as error:
        print(f"kerbwatch: {error}", file=sys.stderr)
        return _WRONG_INPUT if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return code
