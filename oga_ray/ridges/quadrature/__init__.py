"""Points and weights on a domain and its boundary: Gauss rules, cut cells, and scattered points."""
