"""The compiled response to steps of η."""
