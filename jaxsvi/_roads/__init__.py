"""Road networks. Their sizes depend on the data, so this package is in NumPy and SciPy."""
