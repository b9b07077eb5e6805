"""Results: the record, its folder, and the ways to look at it."""
