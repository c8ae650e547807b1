"""Instrument protocols, the transports that carry them and the loop that runs them."""
