"""A simulated street with known emission factors, and simulated instruments that measure it.

Nothing here may import the drivers or the processing. Framing, checksums, unit conversions and
aerosol physics are written a second time, so that an error on one side cannot cancel itself. A
value described as "chosen" has no published source. Behaviour described as "unconfirmed" has not
been checked against a manual or a real instrument.
"""
