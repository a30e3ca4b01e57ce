"""What can be learnt from a recording: its faults, calibrations and errors."""
