"""A detector: its description, its data, its uncertainties and its response."""
