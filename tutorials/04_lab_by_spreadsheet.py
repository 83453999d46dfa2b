# %% [markdown]
# # A lab campaign by spreadsheet
#
# When the experiments are physical, nothing runs by itself. You ask for a batch, send the sheet
# to the lab, and read it back when it returns. Everything in between lives in one file.
#
# A glued joint weakens as it warms. May it go into service, with a reliability index of 3.3?

# %%
import csv
import random
import subprocess
import sys
import tempfile
from pathlib import Path

folder = Path(tempfile.mkdtemp())
lab = random.Random(0)  # the scatter of its results


def seqdesign(line):
    """The same as typing `seqdesign ...` in a terminal."""
    command = [sys.executable, "-m", "seqdesign", *line.split()]
    printed = subprocess.check_output(command, cwd=folder, stderr=subprocess.STDOUT, text=True)
    print(f"$ seqdesign {line}\n{printed}")
    return printed


(folder / "joint.py").write_text("""
import seqdesign as sd

model = sd.Model()
model.random("temperature", sd.Normal(mean=40, std=8), unit="C")
model.random("load", sd.Gumbel(mean=9, cov=0.1), unit="kN")
model.surrogate(  # no run=, since the lab does it
    "strength", inputs=["temperature"], noise_std=0.05, unit="kN", description="Lap shear test"
)
model.function("margin", lambda strength, load: strength - load)

quantity = sd.Failure("margin")
stop = sd.Decided(reliability_index=3.3)
characteristic = {"load": 11.3}
""")
seqdesign("ask joint.py joint.db -n 4 --out todo.csv")
print((folder / "todo.csv").read_text("utf-8-sig"))

# %% [markdown]
# The lab's oven only holds whole degrees, its spreadsheet saves with semicolons and decimal
# commas, and one specimen is not ready. None of that is a problem. The temperature that was
# really used is stored, and a blank result stays pending.

# %%
_, *requests = csv.reader((folder / "todo.csv").read_text("utf-8-sig").splitlines())
lines = ["Adhesive tests, batch 1", "ID;Experiment;Temperature;Result (kN)"]
for id, name, asked, *_ in requests:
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
# ## On to a decision
#
# Repeat `ask` and `tell` until `ask` makes no request. From here on the lab just fills in the sheet
# that it was sent.

# %%
for batch in range(2, 10):
    sheet = folder / f"batch-{batch}.csv"
    answer = seqdesign(f"ask joint.py joint.db -n 3 --out {sheet.name}")
    if not sheet.exists():
        break
    header, *rows = csv.reader(sheet.read_text("utf-8-sig").splitlines())
    for row in rows:
        row[header.index("result")] = f"{20 - float(row[2]) ** 2 / 500 + lab.gauss(0, 0.05):.2f}"
    with sheet.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    seqdesign(f"tell joint.db --from {sheet.name}")
assert "below the target" in answer
seqdesign("status joint.db --details")

# %% [markdown]
# The probability is below its target, so the index is met, and the joint may go into service. The
# true index is 3.65. The design point says how it would fail: under a high load, on a hot day.
#
# The report is for whoever has to sign that. It holds the verdict, what was not looked at, the
# partial factor on the load, the surrogate's validation, every result with the one that was
# corrected, and the model file. Open it in a browser, and print it from there.

# %%
seqdesign("report joint.py joint.db --out report.html")
