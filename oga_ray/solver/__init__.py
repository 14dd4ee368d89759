"""Only the module that pickles of releases before 0.3.0 name."""
