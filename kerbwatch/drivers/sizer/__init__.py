"""The driver of particle sizers (SMPS and DMPS), and of their voltage supplies."""
