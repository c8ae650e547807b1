"""Measures the memory that a simulated instrument holds on to."""

import tracemalloc


def retained_bytes(device, data, time_s):
    """Return the bytes that are still allocated after the device has received the data."""
    tracemalloc.start()
    device.receive(data, time_s)
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return kept_bytes
