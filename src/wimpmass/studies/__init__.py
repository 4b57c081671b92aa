"""Toy experiments, batches of fits, their summaries, and forecasts."""
