"""New cells: read a reference, bring a query into its space, and join the two."""
