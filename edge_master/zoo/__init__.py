"""Builds the named models from their cards, and caches them as ONNX files."""
