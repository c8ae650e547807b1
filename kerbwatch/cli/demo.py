"""`kerbwatch demo`: the station of `kerbwatch init`, simulated, in a folder that is thrown away."""

import logging
import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from kerbwatch.cli.demo_drift import with_modest_drift
from kerbwatch.cli.demo_live import run_live
from kerbwatch.cli.demo_once import run_once
from kerbwatch.cli.fast_forward import Stalled
from kerbwatch.cli.inputs import load_station_file
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.servers import influx_from_url
from kerbwatch.config.shipped import station_template
from kerbwatch.model.errors import InputError
from kerbwatch.views.text import as_json, as_text

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    if (arguments.json or arguments.report) and not arguments.once:
        raise InputError("--json and --report give the results of a finished run; add --once")
    try:
        influx = influx_from_url(arguments.influx, os.environ) if arguments.influx else None
    except ValueError as error:
        raise InputError(f"--influx: {error}") from None
    if log.level > logging.DEBUG:  # routine messages would scroll the screen away
        log.setLevel(max(log.level, logging.WARNING))
    with TemporaryDirectory(prefix="kerbwatch-demo-") as folder:
        template = with_modest_drift(load_station_file(station_template(arguments.design)))
        station = replace(template, name="demo", state_dir=Path(folder), influx=influx)
        if not arguments.once:
            run_until_signalled(run_live(station, arguments.seed))
            return 0
        try:
            summary = run_until_signalled(run_once(station, arguments.seed, arguments.report))
        except Stalled as error:
            log.error("%s", error)
            return 1
    if summary is None:
        raise KeyboardInterrupt
    print(as_json(summary) if arguments.json else as_text(summary))
    return 0
