"""The solver of `auto`, whose cells, neurons and steps in time follow its own residual."""
