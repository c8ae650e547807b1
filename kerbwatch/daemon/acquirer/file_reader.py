"""Runs `kerbwatch.files.following` as a process, and passes on what it finds."""

import asyncio
import contextlib
import os
import sys
from asyncio.subprocess import PIPE
from collections.abc import AsyncGenerator
from tempfile import TemporaryFile
from typing import Any

import msgspec

from kerbwatch.config.followed import ReadRequest
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.acquirer.journal import BLOCK_CELLS
from kerbwatch.model.followed import ReaderMessage
from kerbwatch.model.quantities import is_size_resolved
from kerbwatch.model.readings import Reading, Series

READING_TIMEOUT_S = 900  # for one file
_DECODER = msgspec.msgpack.Decoder(ReaderMessage)
# With -P, a folder in the working directory cannot stand in for a package.
_COMMAND = (sys.executable, "-P", "-m", "kerbwatch.files.following")


class ReaderFailed(Exception):
    """The process that reads the files has crashed or hung."""


def request_for(instrument: Instrument, **fields: Any) -> ReadRequest:
    return ReadRequest(
        instrument=instrument.name,
        settings=instrument.settings,
        quantities=instrument.quantities,
        declared=dict(instrument.declared),
        block_cells=BLOCK_CELLS,
        **fields,
    )


async def read_in_process(request: ReadRequest) -> AsyncGenerator[ReaderMessage, None]:
    """Yield the reader's messages. It waits while they are dealt with, so little is in memory."""
    import pickle  # imported late, to spare the memory of a cabin that follows no files

    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with TemporaryFile() as errors:
        process = await asyncio.create_subprocess_exec(
            *_COMMAND, stdin=PIPE, stdout=PIPE, stderr=errors, env=environment
        )
        assert process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps(request))
            process.stdin.close()
            while message := await _next_message(process.stdout):
                yield message
            code = await process.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
        errors.seek(0)
        if code:
            raise ReaderFailed(_explain(code, errors.read().decode(errors="replace")))


async def _next_message(stream: asyncio.StreamReader) -> ReaderMessage | None:
    try:
        async with asyncio.timeout(READING_TIMEOUT_S):
            size = int.from_bytes(await stream.readexactly(4))
            message: ReaderMessage = _DECODER.decode(await stream.readexactly(size))
    except asyncio.IncompleteReadError:
        return None
    except TimeoutError:
        raise ReaderFailed("a file takes too long to read; check the network share") from None
    return message


def _explain(code: int, errors: str) -> str:
    if "ModuleNotFoundError" in errors:
        return "a lean install cannot read files; install all of kerbwatch on this computer"
    last_line = (errors.strip().splitlines() or ["it may have run out of memory"])[-1]
    return f"the reader of its files ended with code {code}: {last_line}"


def newest_reading(series: Series) -> Reading:
    """Return the last row as it is shown to people, which is without its size channels."""
    values = {
        name: value
        for name, (*_, value) in series.values.items()
        if value is not None and not is_size_resolved(name)
    }
    return Reading(series.time_ms[-1], values, span_ms=series.span_ms)
