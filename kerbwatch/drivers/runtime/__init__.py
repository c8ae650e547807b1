"""The one loop that polls every instrument, checks its readings and reconnects."""
