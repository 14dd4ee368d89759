"""Studies: sweeps over drawn parameters, for statistics, sensitivities and the best design."""
