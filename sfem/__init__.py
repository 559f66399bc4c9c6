"""Stochastic finite elements and structural reliability.

The public names are those of ``__init__.pyi``; the modules behind them may change. Each is imported when first used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
