"""Line sums: ReLU^k on tensor grids."""
