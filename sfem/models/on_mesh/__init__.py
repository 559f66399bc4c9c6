"""The layer that elastic models, diffusion and collapse share. It imports from none of them.

It puts the parts of a description on a mesh: values at points, places, loads, supports, rigid
footings and groundwater. It also checks the limits, and gives the warnings that suit every model.
"""
