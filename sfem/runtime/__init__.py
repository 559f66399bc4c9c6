"""How work is run: batches on threads or a cluster, compiled kernels, and the limit on memory."""
