"""The files that the manual's commands name."""

import shutil

import numpy as np
import pandas as pd


def write_table(path, start, columns):
    """Two days of hours."""
    times = [f"{time}Z" for time in np.datetime64(f"{start}T00:00") + 60 * np.arange(48)]
    table = pd.DataFrame({"time": times} | {k: np.resize(v, 48) for k, v in columns.items()})
    path.parent.mkdir(exist_ok=True)
    (table.to_excel if path.suffix == ".xlsx" else table.to_csv)(path, index=False)


def write_files(folder, reference):
    nox = np.array([90, 130, 180, 110, 150])
    gases = {"nox [ug/m3]": nox, "wind_direction [deg]": [150]}
    number, roof = {"pn [1/cm3]": 200 * nox}, {"nox [ug/m3]": [30], "pn [1/cm3]": [6000]}
    tables = {"gases.csv": gases, "number.csv": number, "kerb.csv": gases | number}
    for name, columns in (tables | {"roof.csv": roof, "2026.csv": roof}).items():
        write_table(folder / name, "2026-03-01", columns)
    write_table(folder / "2025.csv", "2025-12-30", roof)
    for name in ("2023.csv", "download.xlsx"):
        write_table(folder / name, "2023-03-01", gases)
    write_table(folder / "gases/march.csv.gz", "2026-03-01", {"site": ["Marylebone"], "nox": nox})
    for name, source in {
        "scans.txt": "data/smps-raw-counts-soas/20130618_1410_SMPS3_BP.txt",
        "aim-export.txt": "data/smps-raw-counts-soas/20130618_1410_SMPS3_BP.txt",
        "capture.txt": "captures/magee-ae33/ae33-normal.dat",
    }.items():
        shutil.copy(reference / source, folder / name)
