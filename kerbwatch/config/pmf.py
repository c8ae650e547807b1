"""The settings of positive matrix factorisation, and how a street's table gives them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from kerbwatch.config.section import Section
from kerbwatch.model.errors import suggest
from kerbwatch.model.methods import SOURCES
from kerbwatch.model.sizes import channel_diameter

FACTORS_RANGE = (2, 12)
STARTS_RANGE = (2, 200)
RESAMPLES_RANGE = (20, 1000)
ERROR_RANGE_PERCENT = (0.1, 100.0)
DETECTION_LIMIT_RANGE_CM3 = (0.001, 1e5)
FPEAK_RANGE = (-2.0, 2.0)
ERROR_ESTIMATES = ("disp", "bs-disp", "fpeak")
_RANGE = re.compile(r"\s*(\d+\.?\d*)\s*(?:(?:-|–|:|to)\s*(\d+\.?\d*))?\s*(?:nm)?\s*")


@dataclass(frozen=True, slots=True)
class Pmf:
    """The settings of positive matrix factorisation.

    `weak`, `bad` and `displaced` name species, or for a size distribution ranges of diameter.
    """

    factors: int = 3
    starts: int = 20  # how many random starting points are tried
    error: float = 0.1  # the relative uncertainty of a measured value
    names: tuple[str, ...] = ()  # of the factors, from the smallest particles to the largest
    detection_limit_cm3: float | None = None  # of dN/dlogDp
    weak: tuple[str, ...] = ()  # their uncertainty is tripled
    bad: tuple[str, ...] = ()  # they are left out of the fit
    is_robust: bool = True
    resamples: int = 40  # of the bootstrap
    error_estimates: tuple[str, ...] = ()  # those of `ERROR_ESTIMATES` that run beside it
    displaced: tuple[str, ...] = ()  # by BS-DISP; if empty, each factor's key species
    fpeak: tuple[float, ...] = (-1.0, -0.5, 0.5, 1.0)
    scan: tuple[int, ...] = ()  # the numbers of factors that are compared

    def for_factors_alone(self) -> "Pmf":
        """Leave out the further runs, which take long and change no emission factor."""
        return replace(self, error_estimates=(), scan=())


def parse_source_name(text: str) -> str:
    if text not in SOURCES:
        raise ValueError(f'unknown source "{text}"; {suggest(text, SOURCES)}')
    return text


def parse_error_estimates(texts: Iterable[str]) -> tuple[str, ...]:
    """Parse names like "disp", "all" or "none". The bootstrap may be named, and always runs."""
    known = (*ERROR_ESTIMATES, "bootstrap", "all", "none")
    chosen = [text.strip().lower().replace("_", "-") for text in texts]
    for name in chosen:
        if name not in known:
            raise ValueError(f'unknown error estimate "{name}"; {suggest(name, known)}')
    return tuple(name for name in ERROR_ESTIMATES if name in chosen or "all" in chosen)


def parse_scan(text: str) -> tuple[int, ...]:
    """Parse a range of numbers of factors, like "3-8", or "none"."""
    if text == "none":
        return ()
    match = re.fullmatch(r"\s*(\d{1,3})\s*(?:-|–|:|to)\s*(\d{1,3})\s*", text)
    least, most = FACTORS_RANGE
    if not match or not least <= int(match[1]) < int(match[2]) <= most:
        raise ValueError(f'"{text}" is no range of {least} to {most} factors; write it like 3-8')
    return tuple(range(int(match[1]), int(match[2]) + 1))


def check_fpeak(values: Iterable[float]) -> tuple[float, ...]:
    least, most = FPEAK_RANGE
    ordered = tuple(sorted(set(values)))
    if not ordered or not all(least <= value <= most and value for value in ordered):
        raise ValueError(f"Fpeak takes numbers from {least:g} to {most:g} other than 0, like -0.5")
    return ordered


def parse_sizes(text: str) -> tuple[float, float]:
    """Parse a range of diameters like "400-1000" or "400-1000 nm", or one channel's diameter."""
    match = _RANGE.fullmatch(text)
    low_nm = float(match[1]) if match else channel_diameter(text.strip())
    high_nm = float(match[2]) if match and match[2] else low_nm
    if low_nm is None or high_nm is None or low_nm > high_nm:
        raise ValueError(f'"{text}" is no range of diameters; write it like "400-1000 nm"')
    return low_nm, high_nm


def read_pmf(street: Section) -> Pmf:
    """Read the table [streets.NAME.pmf]."""
    default = Pmf()
    with street.table("pmf") as section:
        #: names: `gasoline`, `diesel`, `background` or `other`, from small to large particles.
        names = [section.parse("names", parse_source_name, n) for n in section.texts("names", [])]
        #: error_estimates: Any of `disp`, `bs-disp` and `fpeak`, beside the bootstrap.
        estimates = section.texts("error_estimates", [])
        #: fpeak [±0.5 and ±1]: The rotations that are tried.
        fpeak = section.numbers("fpeak") or default.fpeak
        detection_limit_cm3 = None
        #: detection_limit: A channel's detection limit, as dN/dlogDp.
        if section.has("detection_limit"):
            limits = DETECTION_LIMIT_RANGE_CM3
            detection_limit_cm3 = section.amount("detection_limit", "1/cm3", "", *limits)
        sizes = partial(_read_sizes, section)
        return Pmf(
            #: factors, starts, resamples: The numbers of sources, random starts and bootstrap
            #:   resamples.
            factors=section.whole("factors", default.factors, *FACTORS_RANGE),
            starts=section.whole("starts", default.starts, *STARTS_RANGE),
            #: error: A channel's relative uncertainty.
            error=section.amount("error", "%", "10 %", *ERROR_RANGE_PERCENT) / 100,
            names=tuple(names),
            detection_limit_cm3=detection_limit_cm3,
            #: weak, bad: Sizes, like `["400-1000 nm"]`, whose uncertainty is tripled, or that are
            #:   left out.
            weak=sizes("weak"),
            bad=sizes("bad"),
            #: robust: Whether outliers count less.
            is_robust=section.switch("robust", True),
            resamples=section.whole("resamples", default.resamples, *RESAMPLES_RANGE),
            error_estimates=section.parse(
                "error_estimates", lambda _: parse_error_estimates(estimates), ""
            ),
            #: displaced: What BS-DISP displaces; by default one size for each source.
            displaced=sizes("displaced"),
            fpeak=section.parse("fpeak", lambda _: check_fpeak(fpeak), ""),
            #: scan: Numbers of sources to compare, like `"3-8"`.
            scan=section.parsed("scan", parse_scan, "none"),
        )


def _read_sizes(section: Section, key: str) -> tuple[str, ...]:
    texts = section.texts(key, [])
    for text in texts:
        section.parse(key, parse_sizes, text)
    return tuple(texts)
