"""An instrument whose readings come from files that another program writes."""

import zlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from kerbwatch.config.reading import ReadOptions, files_in, read_file_options
from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.followed import SentFile, Version
from kerbwatch.model.pollutants import split_unit
from kerbwatch.model.quantities import QUANTITIES, Declared, quantity
from kerbwatch.model.time import MINUTE_MS, format_duration

SIZES = "sizes"  # in the station file, all the channels of a size distribution


@dataclass(frozen=True)
class FollowedFiles:
    """Which files to follow, and how to read them."""

    path: Path  # a file, a folder, or a name with * or ? in a folder
    quantities: tuple[str, ...]
    options: ReadOptions
    silent_after_ms: int  # how old the newest row may be

    @cached_property
    def checksum(self) -> int:
        """It differs whenever the same file would give other rows."""
        given = ((one.name, getattr(self.options, one.name)) for one in fields(self.options))
        options = {key: str(own) for key, own in given if own}
        return zlib.crc32(repr((self.quantities, options)).encode())

    @property
    def folder(self) -> Path:
        return self.path if self.path.is_dir() else self.path.parent

    def is_wanted(self, name: str) -> bool:
        """Whether `path` takes in the file of this name. Letter case does not matter."""
        pattern = self.path.name.replace("[", "[[]").lower()
        return fnmatchcase(name.lower(), pattern) or self.path.is_dir()

    def list_files(self, known_inodes: Collection[int] = ()) -> dict[str, Version]:
        """Return the state of each file by its name, or raise OSError if there is no folder.

        A known file is listed under any name, since its last rows may come just before a rotation.
        """
        versions = {}
        for path in files_in(self.folder):
            with suppress(FileNotFoundError):  # it may have been rotated meanwhile
                stat = path.stat()
                if stat.st_ino in known_inodes or self.is_wanted(path.name):
                    versions[path.name] = Version(stat.st_mtime_ns, stat.st_size, stat.st_ino)
        return versions


@dataclass(frozen=True, kw_only=True)
class ReadRequest:
    """What the reader of followed files is asked to do. Files are given by their names."""

    instrument: str
    settings: FollowedFiles
    quantities: tuple[str, ...]
    declared: Declared
    now_ms: int
    versions: Mapping[str, Version]  # of every file that is there
    changed: Sequence[str]  # the files to read
    at_rest: frozenset[str]  # those that have not changed for a while
    sent: Mapping[str, SentFile]
    block_cells: int
    is_simulated: bool = False


def read_followed_files(section: Section) -> FollowedFiles:
    #: path: A file, a folder, or a name with `*` or `?`.
    section.need("path", '"/srv/aim/*.txt"')
    #: interval: The length of a row.
    section.need("interval", '"5 min"')
    #: quantities: What is taken, like `["nox", "sizes", "nh3 [ppb]"]`.
    section.need("quantities", f'["nox", "no2"], or ["{SIZES}"] for size distributions')
    path = section.path("path")
    if set("*?") & set(str(path.parent)):
        section.fail("path", "only the name of the file may have * or ?, and not its folder")
    entries = section.texts("quantities", [])
    for entry in entries or [""]:
        name, unit = split_unit(entry)
        if not (unit or name == SIZES or quantity(name)):
            section.fail(
                "quantities",
                f'"{name}" is no quantity; write a further pollutant with its unit, like'
                f' "nh3 [ppb]", or {suggest(name, [SIZES, *QUANTITIES])}',
            )
    if section.has("row_interval"):
        section.fail("row_interval", "the length of a row is the instrument's interval")
    interval_ms = section.duration_ms("interval", "1 min", least_ms=50)
    options = read_file_options(section)
    # Left to the reader, the length of a row would change as the file grows.
    masses = (*section.molar_masses_g.items(), *options.molar_mass)
    options = replace(options, row_interval=interval_ms, molar_mass=masses)
    usual_wait = format_duration(3 * interval_ms + 5 * MINUTE_MS)
    return FollowedFiles(
        path,
        tuple("pn_sizer" if entry == SIZES else entry for entry in entries),
        options,
        #: silent_after [3 intervals + 5 min]: How old the newest row may be.
        section.duration_ms("silent_after", usual_wait, least_ms=2 * interval_ms),
    )
