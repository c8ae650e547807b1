"""Writes what was found as tables for the station file."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from kerbwatch.config.ports import Line, SerialPort, TcpPort
from kerbwatch.drivers.catalogue import BUILT_IN_MODELS
from kerbwatch.drivers.discovery.findings import Blank
from kerbwatch.drivers.discovery.recognition import Identified
from kerbwatch.drivers.discovery.search import escaped
from kerbwatch.model.time import format_duration

STABLE_NAMES = Path("/dev/serial/by-id")
_LONGEST_STEM = 60  # leaves room for a number within the 64 characters of a name


def blocks(found: Mapping[SerialPort | TcpPort, Identified], site: str) -> Iterator[str]:
    """Yield a table for each instrument, or only comments for one that has no table of its own."""
    names: set[str] = set()
    measured_by: dict[str, str] = {}
    for port, one in found.items():
        finding = one.finding
        lines = [f"# {port}: {finding.what}.", f"# It sent {escaped(one.evidence)}"]
        model = BUILT_IN_MODELS.get(finding.model)
        if model is None and not any(blank.key == "model" for blank in finding.blanks):
            if isinstance(port, SerialPort):
                lines.append(f"# Its line is {one.line.baud} {one.line.framing}.")
            note = finding.note if not finding.model else ""
            no_driver = "kerbwatch has no driver for it; see docs/how-to/connect-instruments.md."
            lines.append(f"# {note or no_driver}")
            yield "\n".join(lines)
            continue

        name = _unused_name(f"{site}-{finding.model or 'instrument'}"[:_LONGEST_STEM], names)
        names.add(name)
        keys: dict[str, str | int | bool] = {"site": site}
        if model:
            keys["model"] = model.name
        keys["port"] = str(port)
        if isinstance(port, SerialPort):
            line = _with_usual_stop_bits(one.line, model.line if model else None)
            keys |= {"port": _stable_name(port), "baud": line.baud, "framing": line.framing}
        keys |= finding.keys
        blanks = list(finding.blanks)
        if finding.is_timed and one.interval_ms:
            keys["interval"] = format_duration(one.interval_ms)
        elif finding.is_timed:
            blanks.append(Blank("interval", '"1 s"', "needed: the time between its frames"))

        if finding.note:
            lines.append(f"# {finding.note}")
        quantities = model.quantities if model else ()
        if shared := [quantity for quantity in quantities if quantity in measured_by]:
            lines.append(
                f"# {measured_by[shared[0]]} also measures {shared[0]}. Give one of the two another"
                " site, or analyse = false."
            )
        measured_by = dict.fromkeys(quantities, name) | measured_by
        lines.append(f"[instruments.{name}]")
        lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
        lines += [f"# {blank.key} = {blank.example}  # {blank.advice}" for blank in blanks]
        yield "\n".join(lines)


def _unused_name(stem: str, taken: Iterable[str]) -> str:
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem}-{number}"
    return name


def _with_usual_stop_bits(found: Line, usual: Line | None) -> Line:
    """The number of stop bits cannot be heard, so take the model's if its framing is the same."""
    if usual and (usual.data_bits, usual.parity) == (found.data_bits, found.parity):
        return replace(found, stop_bits=usual.stop_bits)
    return found


def _stable_name(port: SerialPort) -> str:
    """Return the port's name in /dev/serial/by-id, which survives a reboot, if it has one.

    A name that is already a link is kept, since adapters without serial numbers need by-path.
    """
    device = Path(port.device)
    if not device.is_symlink():
        for link in sorted(STABLE_NAMES.glob("*")):
            if link.resolve() == device.resolve() and str(link).isprintable():
                return str(link)
    return port.device
