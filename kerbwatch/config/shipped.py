"""The files of the project's `config` folder, which the wheel carries inside the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
DESIGNS = ("street", "highway", "rooftop", "canyon", "tunnel")


def station_template(design: str) -> Path:
    """Return the path of the station file that `kerbwatch init` prints for a design."""
    folder = _PACKAGE / "shipped"
    if not folder.is_dir():  # running from a checkout, not from an installed wheel
        folder = _PACKAGE.parent / "config"
    return folder / "stations" / f"{design}.toml"
