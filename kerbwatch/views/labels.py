"""Names, units and numbers as a scientist would print them."""

import math

from kerbwatch.model.quantities import unit_of
from kerbwatch.model.sizes import SizeClass, channel_diameter, is_size_class
from kerbwatch.model.time import iso

# Also the order in which they are shown.
_NAMES = {
    "pn": "Particle number",
    "nox": "NOx",
    "bc": "Black carbon",
    "pm10": "PM10",
    "pm25": "PM2.5",
    "pm1": "PM1",
    "co2": "CO₂",
    "co": "CO",
    "no2": "NO₂",
    "no": "NO",
    "o3": "O₃",
    "nh3": "NH₃",
    "so2": "SO₂",
    "ch4": "CH₄",
    "n2o": "N₂O",
    "h2s": "H₂S",
    "benzene": "Benzene",
    "toluene": "Toluene",
    "ldsa": "Lung-deposited surface",
    "pm_nonexhaust": "PM10 − PM1",
    "pn_sizer": "Number (sizer)",
    "pa": "Surface",
    "pv": "Volume",
    **{f"pn_mode{n}": f"Mode {n}" for n in (1, 2, 3)},
    "traffic": "Traffic",
    "ldv": "Light vehicles",
    "hdv": "Heavy vehicles",
    "wind_speed": "Wind speed",
    "wind_direction": "Wind direction",
    "temperature": "Temperature",
    "rh": "Relative humidity",
    "pressure": "Pressure",
    "precipitation": "Rain",
}
_UNITS = {"ug/m3": "µg/m³", "1/cm3": "cm⁻³", "degC": "°C", "deg": "°"}
_UNITS |= {"1/km": "km⁻¹", "1/kg": "kg⁻¹", "1/h": "h⁻¹", "um2/cm3": "µm²/cm³", "um3/cm3": "µm³/cm³"}
_FLEETS = {"all": "fleet", "ldv": "light", "hdv": "heavy"}
_MOMENTS = {0: "Number", 2: "Surface", 3: "Volume"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_RANKS = {name: rank for rank, name in enumerate(_NAMES)}


def name_of(quantity: str) -> str:
    if diameter_nm := channel_diameter(quantity):
        return f"{diameter_nm:g} nm"
    if not is_size_class(quantity):
        return _NAMES.get(quantity, quantity)
    one = SizeClass.parse(quantity)
    sizes = f"< {one.high_nm:g}" if not one.low_nm else f"{one.low_nm:g}–{one.high_nm:g}"
    return f"{_MOMENTS[one.power]} {f'> {one.low_nm:g}' if one.high_nm == math.inf else sizes} nm"


def rank(quantity: str) -> tuple[float, str]:
    return _RANKS.get(quantity, _RANKS["pn_mode3"] + 0.5), quantity


def unit(text: str) -> str:
    return _UNITS.get(text) or text.replace("m2", "m²").replace("m3", "m³")


def with_unit(quantity: str) -> str:
    return f"{name_of(quantity)} ({unit(unit_of(quantity))})"


def fleet_name(fleet: str) -> str:
    return _FLEETS.get(fleet, fleet)


def number(value: float, digits: int = 3) -> str:
    """248, 0.0588, 27 100 and 9.67 × 10¹³."""
    if not math.isfinite(value):
        return ""
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(power) < 6:
        text = f"{float(f'{mantissa}e{power}'):,.{max(digits - 1 - int(power), 0)}f}"
    else:
        text = f"{mantissa} × 10{str(int(power)).translate(_RAISED)}"
    return (text if value else "0").replace(",", "\u202f").replace("-", "−")


def estimate(value: float, half_width: float) -> str:
    """To the same decimal: 1.57 ± 0.20, and (1.83 ± 0.08) × 10¹⁴."""
    power = int(f"{max(abs(value), half_width):.2e}".split("e")[1])
    if -4 <= power < 6:
        digits = max(2 - power, 0)
        return f"{value:.{digits}f} ± {half_width:.{digits}f}".replace("-", "−")
    both = estimate(value / 10.0**power, half_width / 10.0**power)
    return f"({both}) × 10{str(power).translate(_RAISED)}"


def moment(time_ms: int) -> str:
    return iso(time_ms)[:16].replace("T", " ")
