"""How good a network is: its error against a reference solution, its estimated error, and the
warnings of a run.
"""
