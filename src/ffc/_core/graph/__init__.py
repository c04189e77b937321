"""Loading, neighbour search, weights, contraction and labels."""
