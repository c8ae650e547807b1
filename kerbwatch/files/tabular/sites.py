"""Which of a file's sites is meant."""

import re
from collections.abc import Sequence

from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular.names import key


def is_meant(name: str, site: str) -> bool:
    """Part of a name will do, but not part of a number: "TE1" is not "TE105"."""
    wanted = key(name)
    return _is_exactly(name, site) or (wanted[-1:].isalpha() and wanted in key(site))


def chosen(source: Source, sites: Sequence[str], can_add: bool) -> list[str]:
    wanted, found = source.options.select, []
    if not wanted and len(sites) > 1:
        source.fail(None, f"it holds {len(sites)} sites: {listed(sites)}; choose with --select")
    for name in wanted:
        near = [s for s in sites if _is_exactly(name, s)] or [s for s in sites if is_meant(name, s)]
        if len(near) > 1:
            source.fail(None, f"{quoted(name)} fits several sites: {listed(near)}; say more")
        found += [site for site in near if site not in found]
    if wanted and not found:
        source.fail(None, f"it has no site {listed(wanted)}, but {listed(sites)}; see --select")
    if len(found) > 1 and not can_add:
        source.fail(None, f"only counts can be added up; select one of {listed(found)}")
    return found or list(sites)


def _is_exactly(name: str, site: str) -> bool:
    """A site may have several names, such as a code too, or be the sum of several."""
    return bool(key(name)) and key(name) in map(key, (site, *re.split(" [/+] ", site)))
