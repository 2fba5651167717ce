"""The default against plain calibration on long baselines, with right and wrong beams."""

import attrs
import numpy as np
from loky import ProcessPoolExecutor
from scipy.signal import detrend

import bayescal as bc
from bayescal import metrics
from tests.benchmarks import skies
from tests.benchmarks.measuring import required


def shape_mahalanobis(solution, truth):
    """Return m²/n of ln A, tip and tilt, without their three band means."""
    samples, count = solution.samples, solution.amplitude.size
    draws = np.hstack([np.log(samples.amplitude[:, 0]), samples.tip[:, 0], samples.tilt[:, 0]])
    shapes = np.linalg.svd(np.kron(np.eye(3), np.ones(count)))[2][3:]
    draws = (draws - np.r_[np.log(truth[0]), truth[1], truth[2]]) @ shapes.T
    error, covariance = samples.mean(draws), np.cov(draws.T, aweights=samples.weights)
    return error @ np.linalg.solve(covariance, error) / len(shapes)


@attrs.frozen
class Figures:
    ripple_power: float
    slope_ripple: float
    mahalanobis: float
    amplitude_error: float
    pulls: np.ndarray
    warnings: tuple

    @classmethod
    def of(cls, solution, truth):
        amplitude, tip, tilt = truth
        slopes = np.array([solution.tip[0] - tip, solution.tilt[0] - tilt])
        error = (solution.amplitude[0] / amplitude).mean() - 1
        stated = [
            np.hypot(
                (solution.amplitude_std / solution.amplitude).mean(), solution.flux_scale_error
            ),
            solution.tip_std.mean(),
            solution.tilt_std.mean(),
        ]
        return cls(
            metrics.ripple_spectrum(amplitude / solution.amplitude[0], solution.axes.freqs)[1][0],
            detrend(slopes).std(),
            shape_mahalanobis(solution, truth),
            error,
            np.r_[error, slopes.mean(axis=1)] / stated,
            solution.warnings,
        )


def field(folder):
    data, known, truth = skies.read(folder)
    solution = bc.Calibrator(sky=[known, bc.AutomaticSky()]).calibrate(data)
    rival = bc.Calibrator(sky=known, min_baseline=60, weights="equal").calibrate(data)
    own, plain = Figures.of(solution, truth), Figures.of(rival, truth)
    print(
        f"{folder.name:18} P_A {own.ripple_power:.1e} ({plain.ripple_power:.1e}), "
        f"slope ripple {own.slope_ripple:.1e}, m²/n {own.mahalanobis:.2f}, "
        f"A {own.amplitude_error:+.2%} ({plain.amplitude_error:+.2%}), pulls {own.pulls.round(1)}, "
        f"beam error {solution.diagnostics['beam_error']:.1%}",
        *(text[:30] for text in own.warnings),
        flush=True,
    )
    return own, plain


def run(seeds=range(1, 11), cases=skies.CASES):
    """Two skies that other code simulated, and ten of our own. The rival's are in brackets."""
    given = required("BAYESCAL_TEST_DATA") / "all-groups"
    with ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        made = list(pool.map(skies.folders, seeds))
        for case in cases:
            folders = [given / f"sky-{sky}-{case}" for sky in "ab"] + [each[case] for each in made]
            own, plain = zip(*pool.map(field, folders), strict=True)
            for name, found in ((case, own), ("  the rival", plain)):
                power, ripple, distance, error, pulls, warnings = zip(
                    *map(attrs.astuple, found), strict=True
                )
                print(
                    f"{name}: median P_A {np.median(power):.1e}, slope ripple "
                    f"{np.median(ripple):.1e}, m²/n {np.median(distance):.2f}; RMS error of mean A "
                    f"{np.sqrt(np.mean(np.square(error))):.2%}; all band means within 3σ in "
                    f"{(np.abs(pulls).max(axis=1) < 3).sum()} of {len(found)}; "
                    f"{sum(any('beam looks' in text for text in each) for each in warnings)} "
                    "warn of the beam",
                    flush=True,
                )
