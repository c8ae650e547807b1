"""Plays a driver's dialogue against a transcript of (sent, reply) pairs."""

import pytest


def play(driver, dialogue, transcript, time_ms=0):
    """Fails on a wrong command, a missing reply, and a transcript that is not used up."""
    framer, reply = driver.framer(), None
    for sent, answer in transcript:
        ask = dialogue.send(reply)
        assert ask.command == sent
        reply = b""
        for frame in framer.feed(answer):
            if not reply and ask.is_reply and ask.is_reply(frame):
                reply = frame
            else:
                driver.hear(frame, time_ms)
        assert reply or ask.optional or ask.is_reply is None, f"{answer} was not taken as a reply"
    with pytest.raises(StopIteration) as done:
        dialogue.send(reply)
    return done.value.value
