"""A transient made discrete in space: its neurons, its points and their equations."""
