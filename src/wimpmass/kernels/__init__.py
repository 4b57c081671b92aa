"""Compiled arithmetic: arrays in, numbers out. Imports nothing else of ours."""
