"""Plays a driver's dialogue against a transcript of (sent, reply) pairs."""

import pytest


def play(driver, dialogue, transcript, time_ms=0):
    """Fails on a wrong command, a missing reply, and a transcript that is not used up.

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
                driver.hear(frame, time_ms)
        assert reply or ask.optional or ask.is_reply is None, f"{answer} was not taken as a reply"
    with pytest.raises(StopIteration) as done:
        dialogue.send(reply)
    return done.value.value
