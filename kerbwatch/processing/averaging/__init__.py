"""From readings to interval means."""
