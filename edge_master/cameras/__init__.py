"""Watches cameras for `serve --cameras`: their file, the objects that they see, and the events that the home hears."""
