"""Functions that draw on given matplotlib axes. matplotlib is imported only to draw."""
