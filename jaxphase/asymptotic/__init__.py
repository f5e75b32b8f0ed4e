"""The asymptotic phase of a state."""
