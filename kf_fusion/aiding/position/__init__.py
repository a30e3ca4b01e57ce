"""Positions in map, and the errors of their sources."""
