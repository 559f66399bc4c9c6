"""A strip footing on random soil: the multiblock upper bound and its critical surface."""
