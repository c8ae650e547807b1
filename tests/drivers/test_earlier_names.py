"""Drivers in other packages that use the earlier names of the driver interface."""

import pytest

from kerbwatch.drivers.api import Driver, Framer, ProtocolError, Sample
from kerbwatch.drivers.runtime.capture import decode_capture
from kerbwatch.drivers.runtime.conversation import discard_truncated_line
from tests.support.transcripts import play

RENAMED = [
    ("greet", "initialise_and_identify", ()),
    ("hear", "handle_unsolicited_frame", (b"frame", 5)),
    ("switch", "switch_valves_to", ("zero",)),
    ("secure", "make_link_safe", ("main",)),
    ("interrupted", "pop_partial_scan", ()),
    ("split", "split_capture", (b"capture",)),
]


@pytest.mark.parametrize(("earlier", "current", "arguments"), RENAMED)
def test_an_override_of_the_earlier_name_is_what_the_runtime_reaches(earlier, current, arguments):
    override = {earlier: lambda self, *given: ("overridden", given)}
    subclass = type("Acme", (Driver,), override)
    with_mixin = type("Acme", (type("Mixin", (), override), Driver), {})
    patched = Driver("acme", None)
    setattr(patched, earlier, lambda *given: ("overridden", given))
    for driver in (subclass("acme", None), with_mixin("acme", None), patched):
        assert getattr(driver, current)(*arguments) == ("overridden", arguments)


class Released(Driver):
    """Overrides earlier names, reaches the defaults through super(), and calls its own methods."""

    def greet(self):
        model = yield from super().greet()
        yield from self.secure("main")
        return f"{model} 1.2"

    def hear(self, frame, time_ms):
        return super().hear(frame, time_ms) or Sample({"co2": float(frame)})

    def switch(self, gas):
        yield from super().switch(gas)

    def split(self, capture):
        return super().split(capture)[1:]  # without the heading


def test_super_reaches_the_defaults_under_the_earlier_names():
    driver = Released("acme", None)
    assert play(driver, driver.initialise_and_identify(), []) == "acme 1.2"
    assert decode_capture(driver, b"CO2\n412.5\n") == ([Sample({"co2": 412.5})], [])
    with pytest.raises(ProtocolError, match="acme has no valves"):
        next(driver.switch_valves_to("zero"))


def test_a_driver_with_the_current_names_can_extend_one_with_the_earlier_names():
    class Extended(Released):
        def initialise_and_identify(self):
            identity = yield from super().initialise_and_identify()
            return f"{identity}, extended"

    driver = Extended("acme", None)
    assert play(driver, driver.initialise_and_identify(), []) == "acme 1.2, extended"


def test_speaks_unasked_counts_on_the_class_and_on_the_instance():
    assert type("Acme", (Driver,), {"speaks_unasked": True})("acme", None).sends_unsolicited
    driver = Driver("acme", None)
    assert not driver.sends_unsolicited
    driver.speaks_unasked = True
    assert driver.sends_unsolicited


def test_a_framers_own_spoil_is_called_for_a_truncated_line():
    calls = []

    class Own(Framer):
        def spoil(self, even_unbegun=False):
            calls.append(even_unbegun)
            super().spoil(even_unbegun=even_unbegun)

    driver, framer = Driver("acme", None), Own(b"\r")
    driver.streams = driver.start_unmarked = True
    discard_truncated_line(driver, framer, interval_ms=1000, quiet_ms=5, is_first_read=True)
    assert (calls, framer.feed(b"2.5\r412.5\r")) == ([True], [b"412.5"])
