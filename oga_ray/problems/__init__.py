"""What the user states: files, formulas, domains, equations and samples. It knows no kernel."""
