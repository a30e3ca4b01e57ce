"""What can be learnt from a recording: its faults, calibrations, errors and the report."""
