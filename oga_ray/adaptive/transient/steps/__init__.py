"""Radau steps in time with fixed neurons, and the control of their length."""
