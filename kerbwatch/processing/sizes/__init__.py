"""Particle size distributions: inversion, rebinning, size classes and modes."""
