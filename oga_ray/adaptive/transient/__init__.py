"""Transients by the method of lines: neurons in space, and a polynomial in time on each step."""
