"""A script that kills the running programs if sfem is itself killed.

It reads ``+GROUP`` for each process group that starts, and ``-GROUP`` for each that ends. Its input
closes when sfem ends, and it then kills the groups that are left.
"""

import os
import signal
import sys
from contextlib import suppress

if __name__ == "__main__":
    groups: set[int] = set()
    for line in sys.stdin:
        if line.startswith("+"):
            groups.add(int(line[1:]))
        else:
            groups.discard(int(line[1:]))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)
