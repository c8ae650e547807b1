"""The commands and their options."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from kerbwatch.config.analysis_options import (
    ANALYSE_OPTIONS,
    ANALYSIS_OPTIONS,
    FILE_OPTIONS,
    PERIOD_OPTIONS,
    READ_OPTIONS,
    OptionSpec,
    flag_of,
)
from kerbwatch.config.shipped import DESIGNS
from kerbwatch.model.errors import InputError
from kerbwatch.model.time import parse_duration
from kerbwatch.model.version import VERSION

T = TypeVar("T")

_ABOUT_FILES = (
    "A FILE may be a folder or a pattern. These options hold for all files; for one alone, add them"
    " to its name, like FILE::stamp=end::select=Marylebone."
)


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument like any other wrong input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Let the note of `log` come after its options, which argparse alone would refuse."""
        parsed, left_over = super().parse_known_args(args, namespace)
        if vars(parsed).get("text") == "" and left_over and not left_over[-1].startswith("--"):
            parsed.text = left_over.pop()
        return parsed, left_over


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(f"kerbwatch {VERSION}")
        parser.exit()


def _as_argument_type(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Wrap the parser so that argparse shows its error message, and not a general one."""

    def parsed(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def _add_options(add: Callable[..., object], specs: Mapping[str, OptionSpec]) -> None:
    """Add flags whose values stay text. The analysis parses them, as it does Python's keywords."""
    for option, spec in specs.items():
        how: dict[str, dict[str, Any]] = {
            "files": {"metavar": spec.metavar, "nargs": "+", "action": "extend"},
            "values": {"metavar": spec.metavar, "action": "append"},
            "one value": {"metavar": spec.metavar},
            "nothing": {"action": "store_true"},
        }
        add(flag_of(option), dest=option, help=spec.help.replace("%", "%%"), **how[spec.takes])


def command_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kerbwatch", description="Measures what road traffic really emits.")
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    duration = _as_argument_type(parse_duration)

    def command(name: str, summary: str, station: bool = False) -> Callable[..., object]:
        """Add a command, and return the function that adds its arguments."""
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if station:
            sub.add_argument("station", type=Path, metavar="STATION.toml")
        if name in ("analyse", "report", "import", "read", "export"):
            group = sub.add_argument_group("about the files", _ABOUT_FILES)
            _add_options(group.add_argument, FILE_OPTIONS | PERIOD_OPTIONS)
        return sub.add_argument

    design = {
        "nargs": "?",
        "default": "street",
        "choices": DESIGNS,
        "metavar": "DESIGN",
        "help": f"one of {', '.join(DESIGNS)} (default: street)",
    }
    repeatable = {"action": "append", "default": []}

    def period_options(add: Callable[..., object], verb: str) -> None:
        add("--from", dest="from_", metavar="TIME", help="like 2026-03-01T09:00Z, or a date")
        add("--to", metavar="TIME", help="the period ends just before it")
        add("--site", metavar="NAME", help=f"{verb} this site; may be repeated", **repeatable)
        add("--instrument", metavar="NAME", help=f"{verb} this one; may be repeated", **repeatable)

    def delivery_options(add: Callable[..., object]) -> None:
        add("--simulate", action="store_true", help="use the station's simulated twin")
        add(
            "--timeout",
            type=duration,
            default=30_000,
            metavar="LENGTH",
            help="how long to wait for the processor's next receipt (default: 30s)",
        )

    def author_option(add: Callable[..., object]) -> None:
        add("--author", metavar="NAME", help="for the site log (default: your login name)")

    add = command("demo", "run a simulated street, with nothing to set up")
    add("design", **design)
    add("--once", action="store_true", help="run weeks on a fast clock, and print the factors")
    add("--json", action="store_true", help="with --once: print JSON")
    add("--report", type=Path, metavar="FILE.html", help="with --once: also write a report")
    add("--seed", type=int, default=0, metavar="N", help="another street: its weather and traffic")
    add(
        "--influx",
        metavar="URL",
        help="also write to this InfluxDB, like http://localhost:8086; for version 2 or 3, add"
        " ?bucket=NAME&org=ORG and set INFLUX_TOKEN",
    )

    add = command("init", "print a commented station file")
    add("design", **design)

    add = command("discover", "find what is plugged into ports, and print it for a station file")
    add("ports", nargs="+", metavar="PORT", help="a serial device, or tcp://HOST:PORT")
    add("--site", default="kerb", metavar="NAME", help="the site to write (default: kerb)")
    add("--baud", type=int, metavar="RATE", help="try only this; may be repeated", **repeatable)
    add("--listen-only", action="store_true", help="send nothing at all")
    add(
        "--listen",
        type=duration,
        default=7000,
        metavar="LENGTH",
        help="how long to wait for an instrument that talks by itself (default: 7s)",
    )
    add(
        "--timeout",
        type=duration,
        default=300,
        metavar="LENGTH",
        help="how long to wait for the reply to a query (default: 300ms)",
    )

    add = command("check", "validate a station file", station=True)
    add("--probe", action="store_true", help="also try each instrument and server")
    add("--test-alarm", action="store_true", help="send a test message and a heartbeat")
    add("--site", metavar="NAME", help="probe only this site's instruments")

    add = command("run", "run a station", station=True)
    add("--simulate", action="store_true", help="simulate the instruments; the data is kept apart")
    add("--site", metavar="NAME", help="acquire only this site")
    add("--only", choices=("acquire", "process"), help="run only this role")
    add(
        "--dry-run",
        action="store_true",
        help="only check the file, and that these roles' secrets are here",
    )

    add = command("status", "show how a running station is; exits 1 or 2 on trouble", station=True)
    add("--site", metavar="NAME", help="only this site's acquirer")
    add("--only", choices=("acquire", "process"), help="only this role")
    add("--simulate", action="store_true", help="use the station's simulated twin")
    add("--json", action="store_true", help="print JSON")

    add = command("access", "print what Mosquitto needs to know of stations")
    add("stations", nargs="+", type=Path, metavar="STATION.toml", help="all that use the broker")
    add("--logins", action="store_true", help="in place of the rules: each user and password file")
    add("--host", action="store_true", help="in place of the rules: the broker's name and port")

    add = command("analyse", "compute increments and emission factors from files or a station")
    _add_options(add, ANALYSIS_OPTIONS | ANALYSE_OPTIONS)

    add = command("report", "write a campaign as one HTML file, from files or a station's store")
    add("--output", type=Path, required=True, metavar="FILE.html", help="the file to write")
    add("--title", metavar="TEXT", help="default: by the station or the sites")
    _add_options(add, ANALYSIS_OPTIONS)

    add = command("read", "print a file as a clean table")
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="of one site; the format is recognised by the content",
    )
    _add_options(add, READ_OPTIONS)

    add = command("import", "pass files to a station's running processor", station=True)
    add("files", nargs="+", metavar="FILE", help="any that `read` can read")
    add("--site", required=True, metavar="NAME", help="the site at which they were measured")
    delivery_options(add)

    add = command("export", "write files, a site or an instrument as CSV, NetCDF or for EBAS")
    add("files", nargs="*", metavar="FILE", help="of one site")
    add("--station", type=Path, metavar="STATION.toml", help="in place of files: from its store")
    add("--site", metavar="NAME", help="of that station; for files, the name to write")
    add("--instrument", metavar="NAME", help="of that station: its single readings, with flags")
    add("--corrected", action="store_true", help="with --instrument: apply the corrections")
    add("--simulate", action="store_true", help="use the station's simulated twin")
    add("--format", choices=("clean", "openair", "netcdf", "ebas"), help="default: by --output")
    add("--output", type=Path, metavar="FILE", help="default: stdout; for EBAS it may be a folder")
    add("--interval", type=duration, metavar="LENGTH", help="default: the station's, or the files'")
    add("--ratification", action="store_true", help="each row's status, even if none is ratified")
    add("--metadata", type=Path, metavar="FILE", help="for EBAS: who measured, where and with what")
    add("--level", type=int, choices=(0, 1, 2), help="for EBAS: 0 as reported, 2 hourly (default)")

    add = command("flag", "keep a period out of all results, or take it back in", station=True)
    period_options(add, "flag")
    add("--all-sites", action="store_true", help="everything, as for a long-range episode")
    add("--reason", metavar="TEXT", help="why; it is kept with the flag")
    add("--remove", action="store_true", help="take flags off; a site's include its instruments'")
    add("--clock", action="store_true", help="with --remove: the flags of a wrong clock")
    add("--list", action="store_true", help="show the flagged periods")
    author_option(add)
    delivery_options(add)

    add = command("log", "read the site log, or add a note, maintenance or a swap", station=True)
    add("text", nargs="?", default="", metavar="TEXT", help="the note, or why")
    period_options(add, "it is about")
    add("--at", metavar="TIME", help="when it happened (default: now)")
    add("--start-maintenance", action="store_true", help="leave the readings out from then on")
    add("--limit", type=duration, metavar="LENGTH", help="ends it at the latest (default: 4h)")
    add("--until", metavar="TIME", help="the end of maintenance that is already over")
    add("--end-maintenance", action="store_true", help="use the readings again")
    add("--swap", metavar="UNIT", help="the serial number of the unit that measures from then on")
    add("--undo", type=int, metavar="N", help="take the entry of that number out of force")
    add("--units", action="store_true", help="show which unit measured when")
    add("--json", action="store_true", help="print JSON")
    author_option(add)
    delivery_options(add)

    add = command("calibrate", "show or apply what the checks say, or enter one", station=True)
    period_options(add, "calibrate")
    add("--apply", action="store_true", help="make the changes that are shown")
    add("--chart", type=Path, metavar="FILE.html", help="also write the control charts")
    add("--json", action="store_true", help="print JSON")
    reading = {"metavar": "NAME=AMOUNT", **repeatable}
    add("--zero", help='enter what it read on zero gas, like "no=0.4 ppb"', **reading)
    add("--span", help="enter what it read on span gas", **reading)
    add("--cylinder", metavar="NAME", help="the span gas, from the station file")
    add("--dilution", type=float, metavar="RATIO", help="by how much that gas was diluted")
    add("--span-gas", help="in place of a cylinder: what the span gas held", **reading)
    add("--converter", metavar="PERCENT", help="enter a NOx analyser's converter efficiency")
    add("--at", metavar="TIME", help="when that was read (default: now)")
    add("--as-left", action="store_true", help="it was read after an adjustment or a repair")
    add("--discard", action="store_true", help="do not use the automatic checks of the period")
    add("--note", default="", metavar="TEXT", help="for the site log")
    author_option(add)
    delivery_options(add)

    add = command("colocate", "compare two instruments that stood side by side", station=True)
    add("--instrument", required=True, metavar="NAME", help="the one to correct")
    add("--reference", required=True, metavar="NAME", help="the one that it is to agree with")
    add("--from", dest="from_", required=True, metavar="TIME", help="like 2026-03-01T09:00Z")
    add("--to", required=True, metavar="TIME", help="the period ends just before it")
    add("--interval", type=duration, metavar="LENGTH", help="of the means (default: the station's)")
    add("--quantity", metavar="NAME", help="fit only this one; may be repeated", **repeatable)
    add("--through-zero", action="store_true", help="fit a gain and no offset")
    add("--valid-from", metavar="TIME", help="when the correction begins (default: --from)")
    add("--valid-until", metavar="TIME", help="when it ends (default: at a swap, or the next one)")
    add("--no-correction", action="store_true", help="only keep the period out of the results")
    add("--apply", action="store_true", help="log the period, and make the correction")
    add("--chart", type=Path, metavar="FILE.html", help="also write the figures")
    add("--json", action="store_true", help="print JSON")
    add("--note", default="", metavar="TEXT", help="for the site log")
    author_option(add)
    delivery_options(add)

    add = command("ratify", "show data capture by month, or make a period final", station=True)
    period_options(add, "ratify")
    add("--apply", action="store_true", help="ratify the period")
    add("--json", action="store_true", help="print JSON")
    add("--note", default="", metavar="TEXT", help="for the site log")
    author_option(add)
    delivery_options(add)

    add = command("explain", "show what went into one hourly value", station=True)
    add("--site", required=True, metavar="NAME", help="where it was measured")
    add("--quantity", required=True, metavar="NAME", help="like nox")
    add("--at", required=True, metavar="TIME", help="any time within the hour")
    add("--interval", type=duration, default=3_600_000, metavar="LENGTH", help="default: 1h")
    add("--simulate", action="store_true", help="use the station's simulated twin")
    add("--json", action="store_true", help="print JSON")

    add = command(
        "reprocess", "parse the journal's raw bytes again, with today's settings", station=True
    )
    period_options(add, "replay")
    delivery_options(add)

    add = command("backup", "copy a station, even while it runs, or restore it", station=True)
    add("--output", type=Path, metavar="PATH", help="a file, or a folder for dated backups")
    add("--keep", type=int, metavar="N", help="with a folder: delete all but the newest N backups")
    add("--restore", type=Path, metavar="FILE", help="put this backup back; stop the station first")
    add("--verify", type=Path, metavar="FILE", help="only compare this backup with its checksums")
    add("--simulate", action="store_true", help="use the station's simulated twin")

    add = command("decode", "print an instrument's raw bytes as a clean table")
    add("model", metavar="MODEL", help="like tsi-3775; with --station, an instrument's name")
    add("file", type=Path, metavar="FILE", help="the capture; - is standard input")
    add(
        "--set",
        metavar="KEY=VALUE",
        help="a key of the station file; may be repeated",
        **repeatable,
    )
    add("--station", type=Path, metavar="STATION.toml", help="take the settings from this file")
    add("--all", action="store_true", help="also diagnostics, spoiled values and their flags")
    return parser
