"""The time and the peak memory of one step, as the samples, the data and the graph grow."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import study
from benchmarks.problems import SUITE

# Samples, results of each surrogate, and whether the graph is the large one.
CASES = {
    "four_branch, 40 results": (4096, 40, False),
    "10 times the samples": (40_960, 40, False),
    "100 times the samples": (409_600, 40, False),
    "500 results": (4096, 500, False),
    "2,000 results (the limit)": (4096, 2000, False),
    "50 inputs, 10 surrogates of 30 results": (4096, 30, True),
}


def step(samples: int, results: int, large: bool) -> tuple[float, float]:
    import seqdesign as sd

    model, quantity = SUITE["four_branch"].model()
    if large:
        model = sd.Model()
        for part in range(10):
            names = [f"x{part}_{i}" for i in range(5)]
            for name in names:
                model.random(name, sd.Normal(mean=0, std=1))
            model.surrogate(f"y{part}", lambda *x: sum(x) + np.sin(x[0] * x[1]), inputs=names)
        model.function("g", lambda *y: 25 - sum(y), inputs=[f"y{part}" for part in range(10)])
    campaign = sd.Campaign(sd.train(model, results), quantity, engine=sd.Engine(samples=samples))
    start = time.process_time()
    campaign.ask()
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    table = []
    for name, case in CASES.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, memory = pool.submit(step, *case).result()
        table.append([name, f"{seconds:.2f}", f"{memory:.0f}"])
    study.publish("growth", ["case", "CPU s, the fit included", "peak MB, imports included"], table)


if __name__ == "__main__":
    main()
