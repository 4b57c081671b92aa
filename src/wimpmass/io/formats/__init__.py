"""Readers of the formats that describe themselves."""
