"""Fitted parameters, templates, and whether the default posterior is calibrated."""

import attrs
import numpy as np
from scipy.stats import kstest

import bayescal as bc
from tests.mocks import FITTED

SEEDS = 20
BEAM = bc.AiryBeam(diameter=14.5)


def _observation(seed, *extra, **changes):
    return bc.Simulation(
        sky=(bc.SyntheticSources(seed=seed, min_flux=1), *extra),
        missing=bc.SyntheticSources(seed=seed, min_flux=0.5, max_flux=1),
        **{"channels": 5, "integrations": 6, "max_baseline": 60, **changes},
    )


def _report(name, truth, fixed, fitted):
    means, stds = np.array([each.hyperparameters[name] for each in fitted]).T
    pulls = (means - truth) / stds
    print(
        f"{name}: errors {np.median(stds) / truth:.2%}; "
        f"pulls {pulls.mean():+.2f} ± {pulls.std():.2f}"
    )
    for title, solutions in (("fixed", fixed), ("fitted", fitted)):
        errors = np.array([np.nanmean(each.amplitude) - 1 for each in solutions])
        stated = [
            np.hypot(np.nanmean(each.amplitude_std), each.flux_scale_error) for each in solutions
        ]
        print(
            f"  {title}: A is off by {errors.mean():+.2%} ± {errors.std() / np.sqrt(SEEDS):.2%}, "
            f"RMS {np.sqrt(np.mean(errors**2)):.2%}, "
            f"RMS pull {np.sqrt(np.mean((errors / stated) ** 2)):.2f}"
        )


def recovery():
    """The default sky prior on 30 groups, with a dish 3% too small or a flux 30% too low."""
    diameters, fluxes = [], []
    for seed in range(SEEDS):
        source, cache = bc.PointSource(ra="167 deg", dec="-29 deg", flux=60), bc.Cache()
        simulation = _observation(seed, source)
        data, faint = simulation.run(seed=seed, cache=cache).visibilities, simulation.sky[0]

        def solve(diameter, flux, data=data, faint=faint, source=source, cache=cache):
            sky = [faint, attrs.evolve(source, flux=flux), bc.AutomaticSky()]
            beam = bc.AiryBeam(diameter=diameter)
            return bc.Calibrator(sky=sky, beam=beam).calibrate(data, cache=cache)

        diameters.append([solve(each, 60) for each in (14.065, bc.Normal(mean=14.065, std=0.5))])
        fluxes.append([solve(14.5, each) for each in (42, bc.Normal(mean=42, std=20))])
    _report("airy.diameter", 14.5, *zip(*diameters, strict=True))
    _report("point_source.flux", 60, *zip(*fluxes, strict=True))


def crosstalk():
    """The Bayes factor of the default crosstalk term, with 1 Jy of it and with none."""
    margins = []
    for seed in range(SEEDS):
        mock = _observation(seed).run(seed=seed)
        data, sky = mock.visibilities, [mock.known_sky, bc.AutomaticSky()]
        offsets = np.random.default_rng(seed).normal(0, 1, (len(data.pairs), 2)) @ [1, 1j]
        models = {
            "with": bc.Calibrator(sky=[*sky, bc.Crosstalk()]),
            "without": bc.Calibrator(sky=sky),
        }
        for size in (1, 0):
            changed = attrs.evolve(
                data, data=data.data + size * offsets * np.not_equal(*data.pairs.T)
            )
            found = bc.compare(models, changed)
            margins.append(found["with"].log_evidence - found["without"].log_evidence)
    for title, each in zip(("with", "without"), np.reshape(margins, (-1, 2)).T, strict=True):
        print(
            f"{title} crosstalk: preferred in {(each > 1).sum()} of {SEEDS}, "
            f"ln B {each.min():.1f} to {each.max():.1f}"
        )


def ranks(seeds=range(200)):
    """Draw the noise scale and the missing sky from the default prior, and rank the true gains."""
    simulation = bc.Simulation(
        sky=(bc.SyntheticDiffuse(seed=1), bc.SyntheticSources(seed=1, min_flux=1)),
        channels=5,
        integrations=6,
    )
    cache, found, sizes, tempered = bc.Cache(), [], [], 0
    mock = simulation.run(cache=cache)
    truth, data = mock.truth["nn"], mock.visibilities
    baselines, freqs = truth.antennas.baselines(truth.pairs), truth.axes.freqs
    seen = bc.Observation(
        site=truth.antennas.site, axes=truth.axes, baselines=baselines, pol="nn", beam=BEAM
    )
    channel, roots = np.tile(np.repeat(np.arange(5), 9), 12), []
    for term in FITTED:
        spectral = np.outer(*[term.spectrum.mean(freqs)] * 2) * term.spectrum.scatter(freqs)
        powers, axes = np.linalg.eigh(term.covariance(seen) * spectral[np.ix_(channel, channel)])
        roots.append(axes * np.sqrt(powers.clip(0)))
    sigma = np.sqrt(simulation.noise.variance(truth) / data.nsamples[..., 1:])
    calibrator = bc.Calibrator(sky=[mock.known_sky, bc.AutomaticSky()])
    for seed in seeds:
        rng = np.random.default_rng([seed, 11])
        gains = np.array([np.exp(rng.normal(0, 0.1, 5)), *rng.uniform(-0.1, 0.1, (2, 5))])
        sky = sum(
            t.rms.from_normal(rng.normal()) * r @ rng.standard_normal(540)
            for t, r in zip(FITTED, roots, strict=True)
        )
        noise = (
            calibrator.noise_scale.from_normal(rng.normal())
            * sigma
            * rng.standard_normal((2, 6, 5, 9))
        )
        real, imaginary = sky.reshape(noise.shape) + noise
        factors = gains[0][:, None] * np.exp(-1j * gains[1:].T @ baselines[:, :2].T)
        values = np.dstack(
            [data.data[..., :1] * gains[0][:, None], factors * (truth.data + real + 1j * imaginary)]
        )
        try:
            solution = calibrator.calibrate(attrs.evolve(data, data=values), seed=seed, cache=cache)
        except bc.InputError as error:
            print(f"seed {seed} failed: {error}", flush=True)
            continue
        samples = solution.samples
        drawn = np.array([samples.amplitude, samples.tip, samples.tilt])[:, :, 0, seed % 5]
        found.append(
            np.where(
                np.isfinite(drawn[:, 0]),
                (drawn < gains[:, seed % 5, None]) @ samples.weights,
                np.nan,
            )
        )
        sizes.append(solution.diagnostics["effective_samples"])
        tempered += "sampler_tempered" in solution.diagnostics
    print(
        f"{len(sizes)} blocks: effective size at least {min(sizes):.0f}; {tempered} were tempered"
    )
    for name, each in zip(("A", "tip", "tilt"), np.transpose(found), strict=True):
        each = each[np.isfinite(each)]
        print(
            f"{name}: {len(each)} ranks, by fifths {np.histogram(each, 5, (0, 1))[0]}, "
            f"KS p = {kstest(each, 'uniform').pvalue:.2f}"
        )
