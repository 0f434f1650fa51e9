"""Codes, the geometry of a partitioned layer, encoding and decoding. The package depends on numpy alone."""
