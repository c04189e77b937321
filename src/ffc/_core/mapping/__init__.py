"""New cells: batch correction, novelty, votes, and a place in the layout."""
