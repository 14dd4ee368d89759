"""The scheme for a steady problem: one network that grows in stages."""
