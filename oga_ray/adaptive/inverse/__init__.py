"""The scheme for a problem with observations, which also finds its unknown parameters."""
