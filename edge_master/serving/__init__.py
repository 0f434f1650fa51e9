"""Keeps models deployed, and answers the protocols through which other programs use them."""
