"""Shortcuts for tanh and sigmoid on tensor grids."""
