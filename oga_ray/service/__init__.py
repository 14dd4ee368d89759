"""Many runs at once: grids of settings, the Ray cluster, and the check of its devices."""
