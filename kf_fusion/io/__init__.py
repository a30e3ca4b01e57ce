"""Bags, tables, parameter files and serialised messages."""
