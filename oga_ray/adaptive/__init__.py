"""Least-squares collocation that adapts to its own residual: cells, local neurons, and windows in time."""
