"""From a night of raw files in this folder to smooth gains, calibrated data and the report."""

from pathlib import Path

import bayescal as bc

raw, model = sorted(Path().glob("raw*.uvh5")), sorted(Path().glob("model*.uvh5"))
results = bc.calibrate(raw, model=model, smooth=True, out="night", resume=True)
for path in raw:
    bc.apply(path, results, f"calibrated/{path.name}", overwrite=True)
print(results.smooth, f"Open {results.folder / 'report.html'}.", sep="\n")
