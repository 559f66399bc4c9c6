"""Cheap stand-ins for a continuum model: global, local and adaptive collocation, and a reduced basis."""
