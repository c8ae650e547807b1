"""The science, as pure functions on arrays. Nothing here does I/O or reads the clock."""
