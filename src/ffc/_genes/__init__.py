"""Arrays only: expression in blocks, the PCA, markers, and refining."""
