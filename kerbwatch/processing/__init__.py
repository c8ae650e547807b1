"""The science, as pure functions on arrays. No I/O and no clock."""
