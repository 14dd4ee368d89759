"""Problems, their weak forms on a quadrature, and the dictionaries of candidate neurons."""
