"""New cells: prepare a reference, bring a query into its space, label it, and join the two."""
