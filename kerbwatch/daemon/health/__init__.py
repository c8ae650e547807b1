"""How a running service is doing: its status, its clock and systemd's watchdog.

Each role compares its own time with the computer's clock every second, and a cabin times a round
trip to the processor every ten seconds. Timeouts never use the time of day. A clock is
`synchronised` if the kernel says that a time server keeps it right, and `confirmed` if it was so
earlier, or another computer has agreed with it, and it has not jumped since. Otherwise it is
`unconfirmed`, and its readings are used, or `wrong`, and they are flagged `clock`.

The rules for clocks, in which the tolerance is `clock_tolerance`, are these:

- A step within the tolerance gives a warning from 1 s. A step forward is followed at once, and a
  step back by running 0.1 % slow, so that no time is used twice.
- A larger step that a time server or another computer confirms is followed. The readings since the
  time was last confirmed, or else since the boot, are flagged.
- A larger step of a confirmed clock that nothing confirms is not followed, and gives a warning. No
  reading is lost, even over a restart.
- A larger step of an unconfirmed clock is followed, and the earlier readings are flagged. A step
  back to before the readings of the previous boot is not followed.
- After a boot with a time before 2002, or before the last reading, the clock is wrong until it is
  set. Times go on from the last reading, so they overwrite no good one.
- If two clocks differ by more than the tolerance, the less trusted one is wrong from when it was
  last confirmed. On a tie, the processor is taken to be right.
- A reading over an hour ahead of a confirmed processor is flagged. Intervals close by the
  processor's time alone.
- Two wrong clocks can agree. So when a time server shows an error, the flag also covers the time
  that a drift of 17 s a day would take to get that far beyond the tolerance. It never reaches back
  past the boot, or the last confirmation by a time server.

A wrong but plausible time goes unnoticed if the computer is rebooted before any comparison. A clock
that was ahead has used times that will occur again: both sets of readings are flagged, and where
their times are equal InfluxDB has only the later. Two cabins can be twice the tolerance apart, one
on each side of the processor.
"""
