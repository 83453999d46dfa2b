# %% [markdown]
# # An external solver on a cluster
#
# Most solvers read an input file and write an output file. `sd.Command` turns one into a
# simulator. This one is a few lines of Python; `models/notched_bar.py` does it with CalculiX.

# %%
import sys
import tempfile
from pathlib import Path

import seqdesign as sd

folder = Path(tempfile.mkdtemp())
(folder / "solver.py").write_text("""
force, width = (float(line.split()[1]) for line in open("beam.inp"))
print("converged in 3 iterations")
print(f"MAX STRESS = {6000 * force / width**3:.6E}")
""")

solver = sd.Command(
    [sys.executable, folder / "solver.py"],
    inputs=["force", "width"],
    templates={"beam.inp": "FORCE {{force:.6e}}\nWIDTH {{width:.6e}}\n"},
    read=r"MAX STRESS = (\S+)",
    folder=folder / "runs",
    timeout=60,
)
print("Try it once by hand first:", solver(2000, 40))

model = sd.Model()
model.random("force", sd.Gumbel(mean=2000, cov=0.15))
model.random("width", sd.Normal(mean=40, std=0.8))
model.surrogate("stress", solver)

# %% [markdown]
# Any `concurrent.futures.Executor` runs several at once, and so does a Dask client. Whenever a
# worker comes free, the next run is chosen with the others in mind. A run that crashes is tried
# once more, and then avoided.

# %%
from distributed import Client

local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
with Client(processes=False, threads_per_worker=3, **local) as client:
    campaign = sd.Campaign(model, sd.Failure("stress", above=355), path=folder / "beam.db")
    result = campaign.run(executor=client)
print(result)
assert result.stopped_by == "converged"

# %% [markdown]
# Each run has left a folder, named after its experiment, with its input, its log and a record of
# how it ended. If this process had been killed, the same call would take those runs up.

# %%
first = next((folder / "runs").glob("0001-stress-*"))
print(first.name, sorted(path.name for path in first.glob("[!.]*")))

# %% [markdown]
# Under SLURM, only the client changes. The runs' folder must be on a disk that the nodes share.
#
# ```python
# from dask_jobqueue import SLURMCluster
#
# cluster = SLURMCluster(cores=1, memory="8GB", walltime="12:00:00")
# cluster.scale(jobs=8)
# campaign.run(executor=Client(cluster), workers=8)
# ```
