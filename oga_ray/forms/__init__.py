"""A problem on points: quadrature, and the weak form."""
