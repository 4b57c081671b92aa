"""The ways of measuring the mass. None imports another."""
