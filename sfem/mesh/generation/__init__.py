"""The steps of meshing a section: its drawing, sizes, planar graph, triangles and groups."""
