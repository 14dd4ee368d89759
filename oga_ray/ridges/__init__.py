"""The paper's algorithm, which grows a network of ridge neurons to a given size."""
