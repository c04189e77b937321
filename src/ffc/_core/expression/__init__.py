"""A matrix in blocks, what its values are, one scale, and variable genes with their axes."""
