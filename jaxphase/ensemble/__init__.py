"""The engine: many trajectories, stepped side by side and reduced on the device."""
