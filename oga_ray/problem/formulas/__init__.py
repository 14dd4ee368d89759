"""The data of a problem as functions: formulas and their trees, users' callables, and what can be
proved of both.
"""
