"""Which end of a trajectory each cell leads to."""
