"""The checked mesh with its named groups, and how it is read, generated, refined and written."""
