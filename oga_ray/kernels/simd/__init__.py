"""What the CPU kernels are written in: explicit vectors, and their compilation."""
