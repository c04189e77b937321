"""Evidence between two groups of cells, the second look, and the tree."""
