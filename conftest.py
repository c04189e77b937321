"""Settings for the tests and for the examples in docstrings."""

import matplotlib

matplotlib.use("agg")
