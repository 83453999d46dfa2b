"""A notched steel bar in tension, solved by CalculiX as an external program.

It needs `ccx` on the path (Debian: calculix-ccx). Each run gets a folder under runs/.
"""

import numpy as np

import seqdesign as sd

COLUMNS, ROWS, LENGTH, HALF_WIDTH = 24, 8, 60.0, 20.0  # a quarter of the bar, in mm


def deck():
    """The input file. The notch is a dip of 6 mm in the edge; {{...}} marks the random inputs."""
    lines = ["*NODE, NSET=ALL"]
    for i in range(COLUMNS + 1):
        x = LENGTH * (i / COLUMNS) ** 1.6
        top = HALF_WIDTH - 6 * np.exp(-((x / 8) ** 2))
        lines += [f"{node(i, j)}, {x:.5f}, {top * j / ROWS:.5f}" for j in range(ROWS + 1)]
    lines.append("*ELEMENT, TYPE=CPS4, ELSET=BAR")
    for i in range(COLUMNS):
        for j in range(ROWS):
            corners = node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1)
            lines.append(", ".join(map(str, (node(i, j), *corners))))
    lines += ["*NSET, NSET=END", *(f"{node(COLUMNS, j)}," for j in range(ROWS + 1))]
    lines += ["*NSET, NSET=TIP", f"{node(COLUMNS, 0)},", "*EQUATION"]
    for j in range(1, ROWS + 1):  # the loaded end stays straight
        lines += ["2", f"{node(COLUMNS, j)}, 1, 1.0, {node(COLUMNS, 0)}, 1, -1.0"]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "{{modulus:.6e}}, 0.3"]
    lines += ["*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL", "{{thickness:.6e}}", "*BOUNDARY"]
    lines += [f"{node(0, j)}, 1, 1" for j in range(ROWS + 1)]
    lines += [f"{node(i, 0)}, 2, 2" for i in range(COLUMNS + 1)]
    lines += [
        "*STEP",
        "*STATIC",
        "*CLOAD",
        "TIP, 1, {{load:.6e}}",
        "*NODE PRINT, NSET=TIP",
        "U",
        "*END STEP",
        "",
    ]
    return "\n".join(lines)


def node(i, j):
    return i * (ROWS + 1) + j + 1


solver = sd.Command(
    ["ccx", "-i", "bar"],
    inputs=["modulus", "thickness", "load"],
    templates={"bar.inp": deck()},
    output="bar.dat",
    read=rf"^\s*{node(COLUMNS, 0)}\s+(\S+)",
    timeout=60,
)

model = sd.Model()
model.random("modulus", sd.LogNormal(mean=210e3, cov=0.04))  # MPa
model.random("thickness", sd.LogNormal(mean=5, cov=0.05))  # mm
model.random("load", sd.LogNormal(mean=10e3, cov=0.2))  # N, on half the width
model.surrogate("stretch", solver)

quantity = sd.Failure("stretch", above=0.065)  # mm
