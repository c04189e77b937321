"""Sums of genes by group, markers, and what a cluster follows."""
