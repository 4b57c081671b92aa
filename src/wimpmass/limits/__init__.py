"""Null results: limits on the cross section, the sensitivity to it, and bounds on the halo."""
