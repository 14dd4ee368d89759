"""The rows of the least-squares problem: the cells, the points in them, and their weights."""
