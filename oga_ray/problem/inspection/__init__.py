"""What can be learnt from a statement before any run: the kind of equation, the range of u, and
peaks and jumps.
"""
