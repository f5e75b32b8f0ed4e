"""The computed figures of Mauroy, Rhoads, Moehlis and Mezić, "Global isochrons and phase sensitivity of bursting
neurons". Its text gives no bounds for regions, so all bounds here are our choice.
"""
