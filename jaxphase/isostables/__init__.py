"""The slowest amplitude coordinate."""
