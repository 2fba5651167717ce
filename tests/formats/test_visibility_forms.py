"""Every form that data and models come in gives the clean file's answer, or names the problem."""

import importlib.util
from functools import cache

import attrs
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from pyuvdata import UVCal

import bayescal as bc
from bayescal.formats.reading import offline
from tests import mocks
from tests.mocks import assert_same_gains, read_uvdata, warns, write_uvdata


def solve(data, model, pol="nn", x_orientation=None, **reading):
    visibilities = bc.read_visibilities(data, pol=pol, x_orientation=x_orientation, **reading)
    known = bc.ModelFiles(files=model, x_orientation=x_orientation)
    return mocks.calibrator(known).calibrate(visibilities, cache=mocks.CACHE)


@cache
def clean(files, pol="nn"):
    return solve(files / "data.uvh5", files / "model.uvh5", pol)


@pytest.fixture
def altered(files, tmp_path):
    """Solve with one of the two files changed in place by a function, or replaced by its parts."""

    def call(which, change, **options):
        uvdata = read_uvdata(files / f"{which}.uvh5")
        with offline():
            parts = change(uvdata) or [uvdata]
        paths = {"data": files / "data.uvh5", "model": files / "model.uvh5"}
        paths[which] = [
            write_uvdata(part, tmp_path / f"{which}{9 - n}.uvh5") for n, part in enumerate(parts)
        ]
        return solve(**paths, **options)

    return call


def mixed_order(uvdata):
    uvdata.conjugate_bls(np.flatnonzero(np.random.default_rng(0).random(uvdata.Nblts) < 0.5))


def shuffled_rows(uvdata):
    uvdata.reorder_blts(np.random.default_rng(0).permutation(uvdata.Nblts))


def phased(uvdata):
    uvdata.phase_to_time(Time(uvdata.time_array[0], format="jd"))


def descending(uvdata):
    uvdata.reorder_freqs(channel_order="-freq")
    uvdata.channel_width = -uvdata.channel_width


def two_windows(uvdata):
    uvdata.reorder_freqs(channel_order=[3, 4, 0, 1, 2])
    uvdata.flex_spw_id_array, uvdata.spw_array, uvdata.Nspws = (
        np.array([1, 1, 0, 0, 0]),
        np.array([1, 0]),
        2,
    )


def split_in_time(uvdata):
    times = np.unique(uvdata.time_array)
    return [uvdata.select(times=part, inplace=False) for part in (times[2:5], times[:3], times[5:])]


def split_in_frequency_and_polarisation(uvdata):
    return [
        uvdata.select(freq_chans=part, polarizations=[pol], inplace=False)
        for part in ([0, 4], [1, 2, 3])
        for pol in (-5, -6)
    ]


def x_north(uvdata):
    uvdata.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    uvdata.data_array = uvdata.data_array[..., ::-1]


def other_antenna_numbers(uvdata):
    uvdata.telescope.antenna_numbers = 500 - uvdata.telescope.antenna_numbers
    uvdata.ant_1_array, uvdata.ant_2_array = 500 - uvdata.ant_1_array, 500 - uvdata.ant_2_array
    uvdata.baseline_array = uvdata.antnums_to_baseline(uvdata.ant_1_array, uvdata.ant_2_array)


FORMS = [
    mixed_order,
    shuffled_rows,
    phased,
    descending,
    two_windows,
    split_in_time,
    split_in_frequency_and_polarisation,
    x_north,
    other_antenna_numbers,
]


def test_the_clean_file_gives_the_answer_of_its_arrays(files):
    assert_same_gains(clean(files), mocks.small_solution())
    assert clean(files).warnings == ()


@pytest.mark.parametrize("which", ["data", "model"])
@pytest.mark.parametrize("form", FORMS)
def test_same_answer(which, form, altered, files):
    solution = altered(which, form)
    assert_same_gains(solution, clean(files))
    assert solution.warnings == ()


def sum_convention(uvdata):
    uvdata.data_array, uvdata.pol_convention = uvdata.data_array / 2, "sum"


def kelvin(uvdata):
    uvdata.data_array /= (2e26 * 1.380649e-23 * (uvdata.freq_array / 299792458) ** 2)[:, None]
    uvdata.vis_units = "K str"


def unlabelled(uvdata):
    uvdata.vis_units, uvdata.pol_convention = "uncalib", None


def one_baseline_a_group(uvdata):
    uvdata.compress_by_redundancy(tol=0.5)


def other_flags(uvdata):
    flags = (np.random.default_rng(0).random(uvdata.flag_array.shape) < 0.2) & (
        uvdata.ant_1_array > 2
    )[:, None, None]
    flags[uvdata.time_array == np.unique(uvdata.time_array)[2]] = True
    uvdata.flag_array, uvdata.data_array[flags] = flags, 1e6


def another_night(uvdata):
    uvdata.time_array = uvdata.time_array + 0.9972695663
    uvdata.set_lsts_from_time_array()


@pytest.mark.parametrize(
    "form", [sum_convention, kelvin, unlabelled, one_baseline_a_group, other_flags, another_night]
)
def test_same_answer_from_a_model(form, altered, files):
    assert_same_gains(altered("model", form), clean(files), 0.2)


def test_data_labelled_as_calibrated(altered, files):
    def label(uvdata):
        uvdata.vis_units, uvdata.pol_convention = "Jy", "sum"

    assert_same_gains(altered("data", label), clean(files))


@pytest.mark.parametrize("kind", ["miriad", "ms"])
def test_other_file_formats(kind, files, tmp_path):
    if kind == "ms" and importlib.util.find_spec("casacore") is None:
        pytest.skip("casacore is not installed")
    for name in ("data", "model"):
        uvdata = read_uvdata(files / f"{name}.uvh5")
        with offline():
            phased(uvdata)
            getattr(uvdata, f"write_{kind}")(str(tmp_path / f"{name}.{kind}"))
    assert_same_gains(
        solve(tmp_path / f"data.{kind}", tmp_path / f"model.{kind}"), clean(files), 0.1
    )


def test_uvfits(shared):
    field = shared / "simulated/field-a"
    assert_same_gains(
        *(solve(field / name, field / "model.uvh5") for name in ("data.uvfits", "data.uvh5")), 0.1
    )


def test_xx_and_yy_name_the_files_own_feeds(altered, files):
    assert_same_gains(altered("data", x_north, pol="xx"), clean(files))
    assert_same_gains(solve(files / "data.uvh5", files / "model.uvh5", "xx"), clean(files, "ee"))


def without_feeds(uvdata):
    telescope = uvdata.telescope
    telescope.feed_array = telescope.feed_angle = telescope.Nfeeds = None


def test_old_feed_metadata(files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    x_north(uvdata)
    without_feeds(uvdata)
    with h5py.File(write_uvdata(uvdata, tmp_path / "old.uvh5"), "r+") as file:
        file["Header/x_orientation"] = np.bytes_("NORTH")
    assert_same_gains(solve(tmp_path / "old.uvh5", files / "model.uvh5"), clean(files))


@pytest.mark.parametrize("which", ["data", "model"])
def test_an_unknown_orientation_is_not_guessed(which, altered, files, tmp_path):
    with pytest.raises(bc.InputError, match="x_orientation"):
        altered(which, without_feeds, pol="yy")
    (tmp_path / f"{which}9.uvh5").unlink()
    assert_same_gains(altered(which, without_feeds, x_orientation="east"), clean(files))


def test_two_files_of_unknown_orientation_match_by_name(files, tmp_path):
    for name in ("data", "model"):
        without_feeds(uvdata := read_uvdata(files / f"{name}.uvh5"))
        write_uvdata(uvdata, tmp_path / f"{name}.uvh5")
    assert_same_gains(solve(tmp_path / "data.uvh5", tmp_path / "model.uvh5", "yy"), clean(files))


@pytest.mark.parametrize("which", ["data", "model"])
@pytest.mark.parametrize("damage", [np.nan, np.inf, 0, "no samples"])
def test_bad_values_count_as_flagged(which, damage, altered, tmp_path):
    def spoil(flag):
        def change(uvdata):
            bad = np.random.default_rng(1).random(uvdata.data_array.shape) < 0.1
            uvdata.flag_array |= bad & flag
            uvdata.data_array[bad] = 1e5 if damage == "no samples" else damage
            uvdata.nsample_array[bad] *= damage != "no samples"

        return change

    flagged = altered(which, spoil(True))
    (tmp_path / f"{which}9.uvh5").unlink()
    assert_same_gains(altered(which, spoil(False)), flagged, 1e-6)
    mocks.assert_near_truth(flagged, mocks.small_mock())


@pytest.mark.parametrize(
    "grid",
    [
        {"start": "2020-01-01T02:49:11", "integration_time": 100, "integrations": 6},
        {"first_frequency": 159.1e6, "channel_width": 4e5, "channels": 16},
    ],
)
def test_a_model_on_another_grid(grid, tmp_path):
    # Pixels that cross the horizon make steps in time, so this sky has none.
    sky = [
        bc.PointSource(ra=f"{ra} deg", dec=f"{dec} deg", flux=90)
        for ra, dec in ((168, -28), (158, -35), (190, -20))
    ]
    mocks.simulate(averaged=True, sky=sky, amplitude=1, tip=0, tilt=0, **grid).write(tmp_path)
    mock = mocks.simulate(sky=sky)
    solution, exact = (
        mocks.solve(mock, sky=(bc.ModelFiles(files=tmp_path / "model.uvh5"), *mocks.FITTED)),
        mocks.solve(mock),
    )
    assert np.abs(solution.sky.known - exact.sky.known).max() < 1e-3
    assert_same_gains(solution, exact)


def test_sidereal_times_that_cross_zero(tmp_path):
    options = {"sky": [bc.SyntheticSources(min_flux=1)], "missing": [], "averaged": True}
    mock = mocks.simulate(start="2020-01-01T15:49:50", **options)
    assert np.ptp(mock.visibilities.axes.lsts) > 6
    mocks.simulate(start="2020-01-01T15:48:07", integrations=12, **options).write(tmp_path)
    solution = mocks.solve(mock, sky=bc.ModelFiles(files=tmp_path / "model.uvh5"))
    mocks.assert_near_truth(solution, mock)
    assert solution.warnings == ()


def test_a_model_that_overlaps_in_part(altered):
    solution = altered(
        "model",
        lambda model: model.select(times=np.unique(model.time_array)[:4], freq_chans=[0, 1, 2]),
    )
    assert np.isnan(solution.amplitude[0]).tolist() == [False, False, False, True, True]
    assert warns(solution, "2 channels are flagged")
    assert warns(solution, "2 integrations are left out")
    mocks.assert_near_truth(solution, mocks.small_mock())


def later(uvdata):
    uvdata.time_array = uvdata.time_array + 0.2
    uvdata.set_lsts_from_time_array()


def higher(uvdata):
    uvdata.freq_array = uvdata.freq_array + 3e7


def larger(uvdata):
    uvdata.telescope.antenna_positions = uvdata.telescope.antenna_positions * 1.13


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (later, "covers LST"),
        (higher, "covers 190"),
        (larger, "No baseline"),
        (lambda model: model.select(polarizations=["ee"]), "not nn"),
    ],
)
def test_a_model_that_does_not_overlap(form, words, altered):
    with pytest.raises(bc.InputError, match=words):
        altered("model", form)


def test_the_same_measurement_twice_with_other_values(altered):
    def twice(uvdata):
        other = uvdata.copy()
        other.data_array *= 2
        return [uvdata, other]

    with pytest.raises(bc.InputError, match="other values"):
        altered("model", twice)


@pytest.mark.parametrize("kind", ["calh5", "calfits"])
@pytest.mark.parametrize("convention", ["divide", "multiply"])
@pytest.mark.parametrize("per_time", [True, False])
def test_relative_gains(kind, convention, per_time, files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    uvcal = mocks.scramble(uvdata, per_time=per_time, convention=convention)
    with offline():
        if kind == "calh5":
            uvcal.reorder_freqs(channel_order="-freq")
            uvcal.reorder_antennas("-number")
        getattr(uvcal, f"write_{kind}")(str(tmp_path / "gains"))
    solution = solve(
        write_uvdata(uvdata, tmp_path / "raw.uvh5"), files / "model.uvh5", gains=tmp_path / "gains"
    )
    assert_same_gains(solution, clean(files))
    assert solution.warnings == ()


def test_relative_gains_with_an_old_header_and_bad_antennas(files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    uvcal = mocks.scramble(uvdata)
    uvcal.flag_array[3], uvcal.gain_array[3], uvcal.gain_array[7] = True, 5, np.nan
    uvcal.telescope.antenna_names = [f"ant{number}" for number in uvcal.telescope.antenna_numbers]
    with offline():
        uvcal.write_calfits(str(tmp_path / "old.calfits"), run_check=False)
    with fits.open(tmp_path / "old.calfits", "update") as units:
        for key in ("ARRAYX", "ARRAYY", "ARRAYZ", "LAT", "LON", "ALT"):
            del units[0].header[key]
    solution = solve(
        write_uvdata(uvdata, tmp_path / "raw.uvh5"),
        files / "model.uvh5",
        gains=tmp_path / "old.calfits",
    )
    data = mocks.small_mock().visibilities
    without = attrs.evolve(data, nsamples=data.nsamples * ~np.isin(data.pairs, [3, 7]).any(axis=1))
    assert_same_gains(solution, mocks.solve(mocks.small_mock(), without))
    assert np.flatnonzero(np.isnan(solution.antenna_gains()).any(axis=(0, 1))).tolist() == [3, 7]


def test_relative_gains_of_another_night(files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    with offline():
        another_night(uvdata)
        mocks.scramble(uvdata).write_calh5(str(tmp_path / "gains.calh5"))
    with pytest.raises(bc.InputError, match="no gains for nn"):
        solve(files / "data.uvh5", files / "model.uvh5", gains=tmp_path / "gains.calh5")


def test_relative_gains_that_cover_a_part(files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    with offline():
        uvcal = mocks.scramble(uvdata)
        uvcal.select(times=uvcal.time_array[:4], freq_chans=[0, 1, 2, 3], antenna_nums=range(17))
        uvcal.write_calh5(str(tmp_path / "gains.calh5"))
    solution = solve(
        write_uvdata(uvdata, tmp_path / "raw.uvh5"),
        files / "model.uvh5",
        gains=tmp_path / "gains.calh5",
    )
    assert [text.partition(" not in")[0] for text in solution.warnings] == [
        "2 integrations are",
        "1 channel is",
        "2 antennas are",
    ]


def test_relative_gains_over_ranges_of_unequal_length(files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    edges = uvdata.time_array.min() + np.array([[-15, 135], [135, 165]]) / 86400
    with offline():
        uvcal = UVCal.initialize_from_uvdata(
            uvdata,
            gain_convention="divide",
            cal_style="redundant",
            metadata_only=False,
            time_range=edges,
            integration_time=np.array([150.0, 30.0]),
        )
        uvcal.gain_array[:, :, 1], uvcal.flag_array[:] = 2, False
        uvcal.write_calh5(str(tmp_path / "gains.calh5"))
    gains = bc.read_visibilities(
        files / "data.uvh5", gains=tmp_path / "gains.calh5", pol="nn"
    ).relative_gains
    assert gains[:, 0, 0].tolist() == [1, 1, 1, 1, 1, 2]


def test_polarisations_of_a_model_from_different_nights(altered, files):
    def split(uvdata):
        east, north = (uvdata.select(polarizations=[pol], inplace=False) for pol in ("ee", "nn"))
        east.time_array = east.time_array - 0.9972695663
        east.lst_array = east.lst_array - 1e-8
        return [east, north]

    assert_same_gains(altered("model", split), clean(files))


def test_a_model_of_few_groups(altered):
    assert warns(
        altered("model", lambda model: model.select(bls=[(0, 1), (0, 3), (0, 4)])),
        "6 baseline groups are left out",
    )


def test_sidereal_times_that_contradict_the_dates(altered):
    def shift(uvdata):
        uvdata.lst_array = uvdata.lst_array + 5.4 * 7.29e-5

    assert warns(altered("data", shift), "LSTs differ by")


@pytest.mark.parametrize("kept", [[0, 9], [0, 4, 9], [0, 3, 6, 9]])
def test_a_model_too_coarse_for_the_data_keeps_the_error_bars_honest(kept, tmp_path):
    mock = mocks.simulate(array=bc.HexArray(), averaged=True, integrations=10)
    mock.write(tmp_path)
    model = read_uvdata(tmp_path / "model.uvh5")
    with offline():
        model.select(times=np.unique(model.time_array)[kept])
    solution = solve(tmp_path / "data.uvh5", write_uvdata(model, tmp_path / "coarse.uvh5"))
    mocks.assert_near_truth(solution, mock, 3)
    assert len(kept) > 3 or warns(solution, "too coarsely")
