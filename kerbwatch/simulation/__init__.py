"""A street with known emission factors, and instruments that speak real bytes."""
