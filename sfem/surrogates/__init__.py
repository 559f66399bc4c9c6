"""Cheap approximations of any limit state, and their correction by the model.

The kinds are sparse-grid collocation, a reduced basis and Gaussian processes.
"""
