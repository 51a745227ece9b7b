"""The papers' own method: a Taylor series from finite differences at one point."""
