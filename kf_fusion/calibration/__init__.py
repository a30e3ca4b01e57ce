"""Where a robot's sensors are, how they are turned and when they are stamped, from its motion."""
