"""A run: greedy steps, checkpoints, finer quadratures and polish, in the order in which they follow
each other.
"""
