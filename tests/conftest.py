import os
import runpy
import signal
from pathlib import Path

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A background job ignores SIGINT, and nohup SIGHUP. Commands that tests signal would inherit it.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)

SHIFTED_SEEDS = Path(__file__).parent / "shifted_seeds"


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds",
        type=int,
        default=0,
        metavar="N",
        help="give every seed another stream of random numbers, a different one for each N",
    )


def pytest_configure(config):
    if shift := config.getoption("--shift-seeds"):
        os.environ["SEQDESIGN_TESTS_SEED_SHIFT"] = str(shift)
        paths = [str(SHIFTED_SEEDS), *filter(None, [os.environ.get("PYTHONPATH")])]
        os.environ["PYTHONPATH"] = os.pathsep.join(paths)
        runpy.run_path(str(SHIFTED_SEEDS / "sitecustomize.py"))
