"""The weak form: Galerkin's method on a quadrature.

The loop sees it as `discretisation.Galerkin`.
"""
