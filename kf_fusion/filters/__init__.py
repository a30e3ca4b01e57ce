"""One file for each filter, all behind `protocol`."""
