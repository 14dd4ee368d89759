"""Candidate neurons on the unit box, as rows (w, b)."""
