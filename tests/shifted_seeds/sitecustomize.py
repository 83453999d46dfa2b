"""Give every seeded NumPy generator another stream, as `pytest --shift-seeds N` asks.

Another processor rounds differently, so a campaign there takes another path from the same seed.
Shifting every seed has the same effect, and shows which tests rest on one path. Python imports this
file at the start of each process that a test starts, so that those agree with the test's own.
"""

import importlib.abc
import importlib.machinery
import os
import sys

VARIABLE = "SEQDESIGN_TESTS_SEED_SHIFT"


def shift_generators(random):
    """Replace `default_rng` in the module `numpy.random`."""
    unshifted = getattr(random.default_rng, "unshifted", random.default_rng)
    shift = int(os.environ[VARIABLE])

    def default_rng(seed=None):
        if isinstance(seed, list | tuple) or hasattr(seed, "__index__"):
            return unshifted(random.SeedSequence(seed, spawn_key=(shift,)))
        return unshifted(seed)

    default_rng.unshifted = unshifted
    random.default_rng = default_rng


class AfterNumPy(importlib.abc.MetaPathFinder):
    """Waits for `numpy.random` to be imported, since some commands must not import NumPy."""

    def find_spec(self, name, path, target=None):
        if name != "numpy.random":
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def execute_and_shift(module):
            execute(module)
            shift_generators(module)

        spec.loader.exec_module = execute_and_shift
        return spec


if "numpy.random" in sys.modules:
    shift_generators(sys.modules["numpy.random"])
else:
    sys.meta_path.insert(0, AfterNumPy())
