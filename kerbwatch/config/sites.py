"""The sites in the station file."""

import unicodedata
from collections.abc import Mapping

from kerbwatch.config.reading import read_file_options
from kerbwatch.config.section import Section
from kerbwatch.config.servers import read_login
from kerbwatch.config.station import CountsFolder, Role, Site
from kerbwatch.model.errors import suggest


def read_site(section: Section) -> Site:
    """Read the table [sites.NAME]."""
    #: role: What the site is for.
    role = Role(section.choice("role", [role.value for role in Role], "role"))
    counts = None
    if section.has("counts"):
        with section.table("counts") as table:
            counts = _read_counts_folder(table)
    with section.table("broker") as table:
        login = read_login(table)
    #: label [its name]: The name shown to people.
    site_label = section.text("label", section.name)
    #: computer: Names its computer, so that sites may repeat device names.
    computer = section.text("computer")
    if any(unicodedata.category(character) == "Cc" for character in site_label):
        section.fail("label", "label holds a line break or control character; remove it")
    section.finish()
    return Site(section.name, role, site_label, computer, counts, login)


def _read_counts_folder(section: Section) -> CountsFolder:
    """Read [sites.NAME.counts]. Its keys besides `folder` are the options of `kerbwatch read`."""
    #: folder [optional]: A folder that is watched for traffic counts.
    section.need("folder", '"counts"')
    return CountsFolder(section.path("folder"), read_file_options(section))


def require_site(section: Section, key: str, name: str, sites: Mapping[str, Site]) -> str:
    """Return `name`, which was read from `key`, or fail if there is no such site."""
    if name not in sites:
        advice = f"add [sites.{name}], or {suggest(name, sites)}"
        section.fail(key, f'there is no site "{name}"; {advice}')
    return name
