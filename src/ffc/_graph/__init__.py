"""Arrays only: graphs and labels, the neighbour search, layouts, and samples."""
