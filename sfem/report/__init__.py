"""Figures, the HTML page and VTU files."""
