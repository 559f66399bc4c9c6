"""``python -m sfem`` is the ``sfem`` command."""

from sfem.cli.main import main

main()
