"""Angles, lengths and areas of a plane mesh and its groups."""

import numpy as np


def angles(mesh):
    sides = np.diff(mesh.points[mesh.blocks[0].corners[:, [0, 1, 2, 0]]], axis=1)
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    return np.degrees(np.arccos(np.clip(-np.sum(sides * np.roll(sides, 1, axis=1), axis=2), -1, 1)))


def segments(mesh, facets):
    return np.vstack([mesh.points[part.block.corners] for part in mesh.facet_blocks(facets)])


def length(mesh, name=None):
    facets = mesh.boundary if name is None else mesh.groups[name].facets
    return np.linalg.norm(np.diff(segments(mesh, facets), axis=1), axis=2).sum()


def area(mesh, name):
    return mesh.measures[mesh.groups[name].cells].sum() if name in mesh.groups else 0.0


def nodes_at(mesh, point):
    return np.flatnonzero(np.linalg.norm(mesh.points - point, axis=1) < 1e-9)
