"""Bayesian sequential experimental design for reliability and risk.

``__init__.pyi`` lists the public names. They are imported on first use, so that commands which need
no torch start at once.
"""

import functools
from typing import Any


@functools.cache
def _loader() -> Any:
    import lazy_loader  # not at the top: a run's supervisor sees only the standard library

    return lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    _, names, _ = _loader()
    return list(names())


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return [public for public in __dir__() if public not in ("plot", "__version__")]
    load, *_ = _loader()
    return load(name)
