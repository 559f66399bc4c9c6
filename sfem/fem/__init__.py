"""Finite elements on scikit-fem: kinematics, material laws, and their operators and matrices.

Three words are used throughout:

site
    A material point, at which the coefficients take their values. A linear cell has one, at its
    centroid. A second-order cell has one at each integration point.
features
    What the strain at a point needs of a shape function N: its gradient, and N / r as well in a
    body of revolution.
probe
    A set of points together with the operator B that gives the strains there.

In shapes, n counts the samples, P the points, S the components of strain, and F the features.
"""
