"""All that knows AnnData and MuData, but for mapping: inputs, calls, and stored results."""
