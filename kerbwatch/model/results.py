"""The processor's results.

They are stored, and published over MQTT as JSON, so their field names and tags are public.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta, Struct

from kerbwatch.model.amendments import Time
from kerbwatch.model.checks import Check
from kerbwatch.model.readings import Name

MAX_IDENTITY_LENGTH = 200  # characters
NO_CLEAR_CHANGE = "no clear change"
WATCH = "watch"  # the test that searches for a lasting shift, in topics and tags


class Mean(Struct, frozen=True, gc=False):  # a window decodes hundreds of thousands
    """One quantity's mean over one interval."""

    value: float | None  # None unless unflagged readings cover enough of the interval
    unit: str
    coverage: float  # the fraction of the interval that they cover
    n: int  # the number of readings


class Increment(Struct, frozen=True):
    """The kerbside mean minus the background mean, and those two means."""

    value: float
    unit: str
    kerbside: float
    background: float


class ModeShape(Struct, frozen=True):
    """A lognormal mode's count median diameter with its 95 % interval, and its width."""

    cmd_nm: float
    cmd_low_nm: float
    cmd_high_nm: float
    sigma: float


class Factor(Struct, frozen=True, omit_defaults=True):
    """An emission factor from `n` intervals. `low` and `high` hold its sampling error alone."""

    method: str
    quantity: str
    fleet: str
    unit: str
    value: float
    low: float
    high: float
    n: int
    per_nox: float | None = None  # its increment, in its own unit, per µg/m³ of NOx increment
    least_squares: float | None = None  # a vehicle class's factor by the published regression
    standard_error: float | None = None  # of `least_squares`, assuming independent intervals
    diameter_nm: float | None = None  # of a size channel
    mode: ModeShape | None = None
    ef_nox: float | None = None  # the period's mean NOx factor in g/km, where that varies by date
    of: str | None = None  # whether a slope is of the "increment" or of the "kerbside" alone
    intercept: float | None = None  # of a slope, in the concentration's unit; primary_no2's in ppb
    intercept_low: float | None = None
    intercept_high: float | None = None
    total_low: float | None = None  # the 95 % interval with every error that the user stated
    total_high: float | None = None
    budget: dict[str, float] | None = None  # each of its terms, as a relative 95 % half-width
    not_included: list[str] | None = None  # the terms that are not known
    cautions: list[str] = []  # the codes of the cautions that apply to it
    note: str | None = None  # what the factor of this quantity does and does not hold


class Caution(Struct, frozen=True, omit_defaults=True):
    """A finding that a factor may mislead: what was found, how much it matters, and what to do."""

    code: str
    quantity: str  # empty if it is about all of the method's factors
    text: str
    time_ms: int | None = None  # of a change


class Change(Struct, frozen=True, omit_defaults=True):
    """The verdict on whether one series changed at one date."""

    quantity: str
    of: str  # "kerbside", "increment", or "ratio" to NOx
    at_ms: int
    before: float  # the level at the date, in the period's average weather
    after: float
    unit: str
    percent: float  # after against before, so that a fall is negative
    low: float
    high: float
    verdict: str  # "fell", "rose" or "no clear change"
    adjusted_for: list[str]
    detectable_percent: float  # the fall that this record would show four times in five
    percent_without_trend: float  # between the adjusted means of the weeks before and after
    weeks_before: int
    weeks_after: int
    text: str  # the verdict in a sentence or two
    notes: list[str] = []  # what limits the answer
    coincides_with: list[str] = []  # what happened to the instruments at about that time
    at_low_ms: int | None = None  # the interval of a date that was searched for
    at_high_ms: int | None = None
    name: str = ""  # of the intervention, if the station file names one


class Identity(Struct, frozen=True):
    """What an instrument said that it is, such as its model, serial number and firmware."""

    instrument: Name
    time_ms: Time
    text: Annotated[str, Meta(max_length=MAX_IDENTITY_LENGTH)]


class InstrumentEvent(Struct, frozen=True):
    """A flag, a correction or an exchange of an instrument, which could pass for a change."""

    time_ms: int
    role: str  # "kerbside" or "background"
    quantities: tuple[str, ...]  # empty for all of the site's
    text: str  # such as 'a correction of "kerb-co" begins'


class Withheld(Struct, frozen=True):
    """An emission factor that the data cannot support, and the reason."""

    method: str
    quantity: str
    fleet: str
    reason: str


class Detail(Struct, frozen=True):
    """A result other than an emission factor. `about` distinguishes those of the same name."""

    name: str
    about: dict[str, str]
    values: dict[str, bool | int | float | str]

    @property
    def key(self) -> str:
        """A text that identifies the detail from one calculation to the next.

        It includes the number of values. If a value disappears, the key changes, and so the old
        detail is retracted from InfluxDB.
        """
        tags = {"kind": self.name} | self.about | {"values": str(len(self.values))}
        return ",".join(f"{tag}={text}" for tag, text in tags.items())


class Plume(Struct, frozen=True):
    """One exhaust plume, seen as a peak in CO2."""

    time_ms: int
    seconds: int
    co2_ppm: float  # the height of the peak
    fuel_kg_s_m3: float  # the fuel burnt per volume of air, integrated over the plume's time
    per_kg: dict[str, float]  # each pollutant's emission per kg of fuel


class PeriodMean(Struct, frozen=True, omit_defaults=True):
    """The mean of `n` intervals over a whole analysis period."""

    mean: float
    unit: str
    n: int
    low: float | None = None  # its 95 % interval, if there are enough intervals for one
    high: float | None = None


class Means(Struct, frozen=True, tag="means", tag_field="kind"):
    """One instrument's means over the interval that starts at `time_ms`."""

    site: str
    instrument: str
    interval_ms: int
    time_ms: int
    means: dict[str, Mean]
    flags: list[str]


class Increments(Struct, frozen=True, tag="increments", tag_field="kind"):
    """Kerbside minus background over the interval that starts at `time_ms`."""

    street: str
    interval_ms: int
    time_ms: int
    increments: dict[str, Increment]
    in_sector: bool  # whether the wind was from the street's sector
    derived: list[Detail] = []


class Factors(Struct, frozen=True, tag="factors", tag_field="kind"):
    """One method's factors over the window that ends at `time_ms`."""

    street: str
    method: str
    interval_ms: int
    window_ms: int
    time_ms: int
    ef_nox_g_km: float | None
    factors: list[Factor]
    withheld: list[Withheld]
    details: list[Detail] = []
    cautions: list[Caution] = []
    changes: list[Change] = []


class Changes(Struct, frozen=True, tag="changes", tag_field="kind"):
    """The verdicts on one intervention, or those of the watch, from the data up to `time_ms`."""

    street: str
    test: str  # `WATCH`, or the intervention's date
    time_ms: int
    text: str  # which record was used, or what the test is waiting for
    name: str  # of the intervention
    at_ms: int | None  # of the intervention
    from_ms: int | None  # the record that was used
    to_ms: int | None
    changes: list[Change]
    withheld: list[Withheld]
    in_force: bool = True  # False once a later result has replaced it, or the test is removed

    def by_key(self) -> dict[str, Change | Withheld | None]:
        """Give each verdict a key like "pn/ratio/1". None stands for the result as a whole."""
        keyed: dict[str, Change | Withheld | None] = {"all/all/0": None} if self.in_force else {}
        counts: Counter[str] = Counter()
        for change in self.changes:
            series = f"{change.quantity}/{change.of}"
            counts[series] += 1
            keyed[f"{series}/{counts[series]}"] = change
        return keyed | {f"{one.quantity}/all/0": one for one in self.withheld}


class Plumes(Struct, frozen=True, tag="plumes", tag_field="kind"):
    """The plumes of the hour that starts at `time_ms`."""

    street: str
    time_ms: int
    plumes: list[Plume]
    rejected: dict[str, int]  # how many peaks were rejected, by reason
    lags_s: dict[str, int]  # how far each instrument lags behind the CO2 analyser


class CheckResult(Struct, frozen=True, tag="check", tag_field="kind"):
    """The result of a zero or span check at a site."""

    site: str
    time_ms: int
    check: Check


class Exclusion(Struct, frozen=True, tag="exclusion", tag_field="kind"):
    """A period whose readings carry a flag that was put on afterwards."""

    site: str
    instrument: str | None  # None for all the site's instruments
    flag: str
    time_ms: int
    until_ms: int
    reason: str
    in_force: bool  # False once the flag has been removed


class LogRecord(Struct, frozen=True, tag="log", tag_field="kind"):
    """An entry of the site log, in words."""

    site: str
    instrument: str | None  # None for the whole site
    time_ms: int
    until_ms: int | None
    written_ms: int
    number: int
    id: str
    about: str  # the kind of entry, such as "note" or "maintenance"
    author: str
    text: str
    in_force: bool  # False once it has been undone
    packed: str = ""  # the whole entry, from which a lost store gets it back; not sent over MQTT


Result = Means | Increments | Factors | Changes | Plumes | CheckResult | Exclusion | LogRecord


# The keys of a factor's optional field, of a caution, and of a caution's time begin with these.
FIELD_KEY, CAUTION_KEY, CAUTION_TIME_KEY = "field:", "caution:", "at:"
# The other optional fields come and go together with one of these.
_OPTIONAL_FIELDS = ("total_low", "intercept", "per_nox", "least_squares", "note")


def caution_key(caution: Caution) -> str:
    return f"{CAUTION_KEY}{caution.code}/{caution.quantity}"


def value_keys(result: Result) -> set[str]:
    """Return a key for each value in the result, such as "nox" or "pn/ldv".

    Comparing these with the keys of an earlier version shows which values must be retracted.
    """
    if isinstance(result, Means):
        return {name for name, mean in result.means.items() if mean.value is not None}
    if isinstance(result, Increments):
        return {*result.increments, *(detail.key for detail in result.derived)}
    if isinstance(result, Factors):
        return {*_factor_keys(result), *(detail.key for detail in result.details)}
    if isinstance(result, Changes):
        return set(result.by_key())
    if isinstance(result, Plumes):
        return {f"{name}/{plume.time_ms}" for plume in result.plumes for name in plume.per_kg}
    return set()


def _factor_keys(result: Factors) -> Iterator[str]:
    """Yield the keys of the factors and the cautions, and of each field that they may lose."""
    for factor in result.factors:
        key = f"{factor.quantity}/{factor.fleet}"
        yield key
        for field in _OPTIONAL_FIELDS:
            if getattr(factor, field) is not None:
                yield f"{FIELD_KEY}{field}/{key}"
        if factor.ef_nox or result.ef_nox_g_km:
            yield f"{FIELD_KEY}ef_nox/{key}"
    for caution in result.cautions:
        yield caution_key(caution)
        if caution.time_ms is not None:
            yield f"{CAUTION_TIME_KEY}{caution.code}/{caution.quantity}"
