"""One reader for each file format; each yields a `Draft`."""
