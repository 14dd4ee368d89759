"""What a quadrature could miss in a problem's data: jumps, thin layers and narrow peaks."""
