"""The families of candidate neurons, and the survey of the residual that places them."""
