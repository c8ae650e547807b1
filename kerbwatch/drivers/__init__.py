"""Instrument protocols, the links that carry their bytes, and the loop that runs them."""
