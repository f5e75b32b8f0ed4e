"""Spikes and bursts."""
