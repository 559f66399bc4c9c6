"""Stochastic finite elements and structural reliability.

The public names are those of ``__init__.pyi``; the modules behind them may change. Each is imported
when it is first used.
"""

import lazy_loader

_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Import a public name. A function is wrapped in the check of its arguments."""
    public = _imported(name)
    if not isinstance(public, type):
        from sfem.basics.arguments import checked

        public = checked(public)
        public.__module__ = __name__  # where pickle finds this very object
    globals()[name] = public
    return public
