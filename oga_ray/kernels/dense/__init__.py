"""Every neuron at every point: any activation on scattered points."""
