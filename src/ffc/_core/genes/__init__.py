"""Sums of genes by group, markers, what a cluster follows, and each cluster's own axes."""
