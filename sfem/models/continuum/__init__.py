"""Elastic solids and steady diffusion on a mesh, with random materials, loads and limits."""
