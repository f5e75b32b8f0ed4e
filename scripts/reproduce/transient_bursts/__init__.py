"""Figures of Osinga and Tsaneva-Atanasova, "Geometric analysis of transient bursts"."""
