"""Grids of runs, and their progress."""
