"""Runs a model on a cluster: sessions, the choice of plan, steps and rounds."""
