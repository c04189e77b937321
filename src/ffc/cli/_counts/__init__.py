"""Read counts as sequencing pipelines write them, and join samples."""

from .finding import CountFile, find_count_files
from .joining import join_samples
from .naming import sample_names
from .reading import read_counts

__all__ = ["CountFile", "find_count_files", "join_samples", "read_counts", "sample_names"]
