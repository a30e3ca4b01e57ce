"""Samples in, estimates out: screening, time order, late data and health."""
