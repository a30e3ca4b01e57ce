"""What the filters and their aiding sources share: samples, settings, state and motion."""
