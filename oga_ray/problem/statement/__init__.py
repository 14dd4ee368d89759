"""The statement of a problem: an equation with its conditions, a target function, or samples."""
