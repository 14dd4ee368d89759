"""The greedy step and the polish, for any discretisation.

The method is that of Xu and Xu, "Randomized greedy algorithms for neural network optimization in
solving partial differential equations", arXiv:2407.17763.
"""
