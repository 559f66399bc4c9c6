"""Run every benchmark, or those named: ``python benchmarks/run.py [NAME ...]``."""

import runpy
import sys
from pathlib import Path

from harness import show


def main() -> int:
    """Print each benchmark's table; the exit code says whether every target was met."""
    found = {
        path.stem: path
        for path in sorted(Path(__file__).parent.glob("*.py"))
        if "\ndef measure(" in path.read_text("utf-8")
    }
    if strangers := set(sys.argv[1:]) - set(found):
        sys.exit(f"No benchmark is called {', '.join(strangers)}. There are: {', '.join(found)}")
    missed = False
    for name in sys.argv[1:] or found:
        rows = runpy.run_path(str(found[name]))["measure"]()
        show(name, rows)
        missed |= any(row.met is not None and not row.met for row in rows)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
