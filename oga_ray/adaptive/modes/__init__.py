"""The scheme for eigenvalues and modes, A u = λ B u. All modes share one set of neurons."""
