"""Figures of Lajoie and Shea-Brown, "Shared inputs, entrainment, and desynchrony in elliptic bursters: from slow
passage to discontinuous circle maps".
"""
