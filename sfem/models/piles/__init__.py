"""Axially loaded piles in layers of random soil."""
