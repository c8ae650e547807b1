"""Builds the simulated sizer that a station file describes."""

from kerbwatch.config.ports import MAIN, SUPPLY
from kerbwatch.config.sizer import ANALOG, SizerSettings
from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.instruments import AirSource, Device, check_choice
from kerbwatch.simulation.instruments.sizer_counters import SizerCounter
from kerbwatch.simulation.instruments.supplies import SrsPs300, Tsi3080, Tsi3082

_SUPPLIES = {"tsi-3080": Tsi3080, "tsi-3082": Tsi3082, "srs-ps300": SrsPs300}
# A TSI classifier reports its own temperature, so it need not be that of the station file.
_CLASSIFIER_C = 27.0


def sizer_devices(
    settings: SizerSettings, air: AirSource, seed: int
) -> tuple[Column, dict[str, Device]]:
    """Return the DMA column, and the simulated device for each of the sizer's links."""
    sizer, supply = settings.sizer, settings.supply
    check_choice("supply", supply.model, (ANALOG, *_SUPPLIES))
    is_classifier = supply.model.startswith("tsi")
    hardware = Hardware(
        inner_radius_m=sizer.dma.inner_radius_m,
        outer_radius_m=sizer.dma.outer_radius_m,
        length_m=sizer.dma.length_m,
        sheath_lpm=sizer.sheath_lpm,
        aerosol_lpm=sizer.aerosol_lpm,
        counted_lpm=sizer.counted_lpm,
        rod_polarity=supply.rod_sign,
        internal_length_m=sizer.internal_length_m,
        inlet_length_m=sizer.inlet_length_m,
        inlet_lpm=sizer.inlet_lpm,
        d50_nm=sizer.d50_nm,
        d0_nm=sizer.d0_nm,
        dead_time_s=sizer.dead_time_s,
        delay_s=settings.delay_s,
        temperature_c=_CLASSIFIER_C if is_classifier else settings.sample_temperature_c,
    )
    column, model = Column(air, hardware, seed), settings.counter.removeprefix("tsi-")

    def amplified(control_v: float) -> float:
        return max(supply.offset_v + supply.gain * control_v, 0)

    if supply.model == ANALOG:
        return column, {MAIN: SizerCounter(column, air, seed, model=model, analog=amplified)}
    counter = SizerCounter(column, air, seed, model=model)
    return column, {MAIN: counter, SUPPLY: _SUPPLIES[supply.model](column, air)}
