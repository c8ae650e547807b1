"""The running station: the acquirer, the processor, and their links to MQTT and InfluxDB.

Its parts keep to these rules:

- Every byte sent and received is stamped and journalled, whether or not it parses. The journal
  commits off the event loop, with SQLite's `synchronous = FULL`.
- Delivery is confirmed from end to end, by the processor's receipts.
- The transaction that stores a block also queues the means that it touches. The one that changes a
  mean queues its increments, and so on to the factors. InfluxDB and MQTT each follow the store
  through a cursor.
- Each window goes through the same `assemble` and the same methods as `kerbwatch analyse`. Stored
  results are keyed on their settings and on the versions of the code (analysis/versions.py).
- A slow method's window is read in one transaction and computed on another thread. The job in
  progress is recorded in the store, and queued again after a crash.
- Time is the reading's own, and the clock is injected. A polled reading has the time of its slot.
  Streamed frames are stamped on arrival, with jitter of under a third of an interval removed.
- A late reply is never taken as an answer. After a timeout or a bad reply, the driver initialises
  and identifies its instrument again, and the reply to its last question shows that no older one
  is left. Where all replies look alike, the line must also stay quiet for one `timeout`.
- Stored readings never change. Flagged periods, replacements from `reprocess` and corrections are
  kept beside them, and applied whenever they are read.
- Readings are packed about once an hour, and only when InfluxDB has them, so packing delays no
  delivery. An archived row stays in the store, with a reference in place of its readings.
- The site log only grows. The flags and corrections that it asks for are worked out again after
  each entry (store/log_effects.py) and what differs is applied, so undoing needs no code.
- A ratified period is locked where data enters the store, so no reader needs to know of it.
- For a driver with a `hazard_link`, `make_link_safe` runs on each link when that opens and before
  it closes. A cancellation does not interrupt this.
- The acquirer does not invert. A scan carries its raw counts and its sizer's settings to the
  processor. From there on a size channel is a quantity like any other.
- Status has its own connections to the broker and InfluxDB, so a full disk or a backlog cannot
  hide an alarm.
"""
