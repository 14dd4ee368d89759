"""The search of a problem's given functions for their jumps, peaks and thin layers."""
