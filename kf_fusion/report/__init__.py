"""The HTML report of a run: what it keeps of the run, its plots, and the page."""
