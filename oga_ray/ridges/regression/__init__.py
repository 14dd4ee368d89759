"""What a fit to samples needs beyond least squares: cross-validation, and a prior for the space
between the rows.
"""
