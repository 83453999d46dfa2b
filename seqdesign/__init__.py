"""Bayesian sequential experimental design for reliability and risk.

``__init__.pyi`` lists the public names. They are imported on first use, so that commands which need
no torch start at once.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("plot", "__version__")]
