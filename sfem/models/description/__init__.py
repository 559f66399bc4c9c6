"""The parts that describe a model on a mesh: materials, supports, loads, water and limits.

Each key of a part is declared once, as `keys.py` explains. Units are any consistent set.
"""
