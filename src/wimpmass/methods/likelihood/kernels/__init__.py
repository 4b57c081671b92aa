"""The compiled response to steps of η, and the solver for their heights."""
