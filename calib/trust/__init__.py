"""How far a fit can be trusted: outliers, validation, faults, the error at the tool, and the verdict."""
