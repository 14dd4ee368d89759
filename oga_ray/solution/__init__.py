"""This package drives a solver step by step, and assesses the network that it finds."""
