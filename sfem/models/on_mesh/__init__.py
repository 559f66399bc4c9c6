"""The layer that elastic models, diffusion and collapse share. It imports from none of them.

It puts the parts of a description on a mesh: values at points, places, loads, supports, rigid
footings and groundwater. It also holds the limits' names and the warnings that suit every such model.
"""
