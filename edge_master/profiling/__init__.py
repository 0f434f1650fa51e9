"""Measures the devices and the link, and caches the measurements."""
