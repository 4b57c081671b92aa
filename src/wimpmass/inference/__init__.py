"""What the methods share: the cost base, checked MINOS intervals and the result."""
