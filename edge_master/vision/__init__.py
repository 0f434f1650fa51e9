"""Turns pictures into a model's input tensors, and its outputs into answers that can be printed and drawn."""
