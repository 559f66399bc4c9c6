"""A checked mesh with named groups; reading and writing."""
