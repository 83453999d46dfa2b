# %% [markdown]
# # A lab campaign by spreadsheet
#
# When the experiments are physical, nothing runs by itself. You ask for a batch, send the sheet
# to the lab, and read it back when it returns. Everything in between lives in one file.

# %%
import csv
import subprocess
import sys
import tempfile
from pathlib import Path

folder = Path(tempfile.mkdtemp())


def seqdesign(line):
    """The same as typing `seqdesign ...` in a terminal."""
    command = [sys.executable, "-m", "seqdesign", *line.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    print(done.stdout + done.stderr)
    return done.stdout + done.stderr


(folder / "joint.py").write_text("""
import seqdesign as sd

model = sd.Model()
model.random("temperature", sd.Normal(mean=40, std=8))
model.random("load", sd.Gumbel(mean=9, cov=0.1))
model.surrogate("strength", inputs=["temperature"], noise_std=0.05)  # no run=: the lab does it
model.function("margin", lambda strength, load: strength - load)
quantity = sd.Failure("margin")
""")
seqdesign("ask joint.py joint.db -n 4 --out todo.csv")

# %% [markdown]
# The lab's oven only holds whole degrees, its spreadsheet saves with semicolons and decimal
# commas, and one specimen is not ready. None of that is a problem. The temperature that was
# really used is stored, and a blank result stays pending.

# %%
_, *requests = csv.reader((folder / "todo.csv").read_text("utf-8-sig").splitlines())
lines = ["Adhesive tests, batch 1", "ID;Experiment;Temperature;Result (kN)"]
for id, name, asked, _ in requests:
    temperature = round(float(asked))
    strength = "" if id == "4" else f"{20 - temperature**2 / 500:.2f}".replace(".", ",")
    lines.append(f"{id};{name};{temperature};{strength}")
(folder / "done.csv").write_text("\n".join(lines))

seqdesign("tell joint.db --from done.csv --dry-run")  # shows what it would do
seqdesign("tell joint.db --from done.csv")
assert "3 done, 1 pending" in seqdesign("status joint.db")

# %% [markdown]
# The last result comes by phone, and is mistyped. It is stored, and flagged with the command that
# corrects it. The old value stays on record.

# %%
late = 20 - float(requests[3][2]) ** 2 / 500
assert "Check experiment 4" in seqdesign(f"tell joint.db 4 {100 * late:.0f}")
seqdesign(f"tell joint.db 4 {late:.2f} --correct")

# %% [markdown]
# Repeat `ask` and `tell` until `ask` says that nothing more is needed. A report can be made at
# any time, and says so if it is an interim one.

# %%
seqdesign("report joint.py joint.db --out report.html")
