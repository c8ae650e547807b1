"""Lengths of time in milliseconds, and the day on which most made-up readings start."""

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
T0 = 14_000 * DAY  # 2008-05-01
