"""Seeded scenarios with truth."""
