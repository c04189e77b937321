"""Arrays only: the fire, its clusters, their tree, and the posterior."""
