"""Heading: found from motion, or measured."""
