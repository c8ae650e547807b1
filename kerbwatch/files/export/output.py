"""Writing output files without harming the inputs or an earlier output."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from kerbwatch.model.errors import InputError


def write_text(output: Path | None, write: Callable[[TextIO], object]) -> None:
    """Call `write` with the open file, or with stdout if there is no `output`."""
    if output is None:
        write(sys.stdout)
        return
    with replacing(output) as path, path.open("w", encoding="utf-8", newline="") as file:
        write(file)


def refuse_to_overwrite(output: Path, inputs: Iterable[Path], option: str) -> None:
    """Raise an `InputError` if the output, which `option` named, is one of the inputs."""
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output}: that is one of the inputs; choose another {option}")


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `output` once it is complete."""
    is_special = output.exists() and not output.is_file()  # like /dev/stdout
    path = output if is_special else output.with_name(f".{output.name[:200]}.{os.getpid()}.part")
    try:
        yield path
        if not is_special:
            path.replace(output.resolve())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{output}: {error.strerror}; check the path") from None
    finally:
        if not is_special and path.parent.is_dir():
            path.unlink(missing_ok=True)
