"""Errors, argument checks, JSON, tables and atomic writes."""
