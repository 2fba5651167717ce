"""Add gain models, fit the delay of a reflection, and load the same model from TOML."""

from pathlib import Path

import numpy as np

import bayescal as bc

freqs = 160e6 + 5e5 * np.arange(16)
ripple = 1 + 0.02 * np.cos(2 * np.pi * 400e-9 * freqs)
sky = bc.SyntheticSources(min_flux=1)
mock = bc.Simulation(sky=sky, channels=16, channel_width=5e5, amplitude=ripple, tip=0.02).run()

delay = bc.Uniform(low="100 ns", high="900 ns")
gains = bc.DelayGains() + bc.PolynomialGains(degree=1) + bc.ReflectionGains(delay=delay)
solution = bc.Calibrator(sky=sky, gains=gains).calibrate(mock.visibilities)
print(solution, solution.samples.mean(solution.samples.coefficients["log_amplitude.reflection"]))

# Without the reflection the model is too stiff, and a warning says so.
Path("stiff.toml").write_text("""
method = "abscal"
gains = ["delay", { kind = "polynomial", degree = 1 }]
sky = [{ kind = "synthetic_sources", min_flux = "1 Jy" }]
""")
stiff = bc.load_calibrator("stiff.toml").calibrate(mock.visibilities)
print(stiff.warning_codes)
