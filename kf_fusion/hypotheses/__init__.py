"""Sudden faults as jumps of states: what a source may declare, and what each jump does."""
