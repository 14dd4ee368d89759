"""Grids of runs, their identity, and what is stored for each."""
