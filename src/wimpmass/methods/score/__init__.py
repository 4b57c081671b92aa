"""The score method: the part of the mass's score that no change of the halo can imitate."""
