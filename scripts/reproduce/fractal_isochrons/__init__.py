"""Figures and tables of Mauroy and Mezić, "Extreme phase sensitivity in systems with fractal isochrons"."""
