"""The method itself: arrays in, arrays out. Nothing here imports anndata, scanpy or matplotlib."""
