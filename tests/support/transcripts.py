"""Plays a driver's dialogue against a transcript of (sent, reply) pairs."""

from pathlib import Path

import pytest

from kerbwatch.config.section import Section
from kerbwatch.drivers.catalogue import MODELS
from kerbwatch.drivers.runtime.capture import decode_capture


def play(driver, dialogue, transcript, time_ms=0):
    """Run the dialogue against the transcript, and return its result.

    This fails on a wrong command, a missing reply, or a transcript that is not used up.
    A number in place of a command is a wait, in milliseconds.
    """
    framer, reply = driver.framer(), None
    for sent, answer in transcript:
        ask = dialogue.send(reply)
        reply = b""
        if isinstance(sent, int):
            assert ask.duration_ms == sent
            continue
        assert ask.command == sent
        for frame in framer.feed(answer):
            if not reply and ask.is_reply and ask.is_reply(frame):
                reply = frame
            else:
                driver.handle_unsolicited_frame(frame, time_ms)
        assert reply or ask.optional or ask.is_reply is None, f"{answer} was not taken as a reply"
    with pytest.raises(StopIteration) as done:
        dialogue.send(reply)
    return done.value.value


def driver(model, **keys):
    """A driver with these keys of the station file."""
    section = Section(Path("station.toml"), [], (), {**MODELS[model].assumed, **keys})
    settings = MODELS[model].read_settings(section)
    return MODELS[model].driver(model, settings)


def polled(driver, *transcript, time_ms=0):
    """The result of one poll against the transcript."""
    return play(driver, driver.poll(time_ms), transcript, time_ms)


def decoded(driver, capture):
    """The samples of a capture in which nothing is damaged."""
    samples, errors = decode_capture(driver, capture)
    if errors:
        raise errors[0]
    return samples
