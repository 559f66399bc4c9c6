"""Stochastic finite elements and structural reliability.

The public names are those of ``__init__.pyi``; the modules behind them may change. Each is imported when first used.
"""

import lazy_loader

_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    public = _imported(name)
    from sfem.basics.arguments import guarded

    globals()[name] = guarded(public)
    return globals()[name]
