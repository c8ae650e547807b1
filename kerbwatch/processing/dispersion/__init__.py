"""Models of how a street dilutes its traffic's emissions."""
