"""What observations say of unknown parameters.

It works on misfits and their slopes, and solves no equation.
"""
