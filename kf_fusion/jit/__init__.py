"""One source for the engine, compiled by Numba where it is installed and interpreted elsewhere."""
