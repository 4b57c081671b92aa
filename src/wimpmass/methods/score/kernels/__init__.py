"""The compiled form of `equations.py`, and the loops around it."""
