"""The only code that knows AnnData, MuData, Seurat layouts and key names."""
