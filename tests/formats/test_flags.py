"""The user's flags, in each form, on raw and on redundant data."""

import numpy as np
import pytest
from pyuvdata import UVFlag

import bayescal as bc
from bayescal.formats.apriori_flags import AprioriFlags
from bayescal.formats.dataset import Dataset
from bayescal.formats.reading import offline
from tests.mocks import read_uvcal, read_uvdata, summary_of
from tests.raw_mocks import simulate_raw


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    simulate_raw(folder, array=bc.HexArray(side=3), pols=("ee", "nn"), integrations=3, channels=8)
    return folder / "data.uvh5"


def flagged(raw, pol, **flags):
    """Return the flags by time, channel and antenna, having checked that both readers agree."""
    solved = np.isnan(bc.RelativeCalibrator().calibrate(raw, flags=bc.Flags(**flags)).gains(pol))
    block = bc.read_visibilities(raw, pol=pol, flags=bc.Flags(**flags))
    assert ((block.nsamples[..., np.equal(*block.pairs.T)] == 0) == solved).all()
    return solved


def whole(flags):
    """List the times, channels and antennas that are flagged throughout."""
    return [np.flatnonzero(flags.all(axis=axes)).tolist() for axes in ((1, 2), (0, 2), (0, 1))]


def test_antennas_feeds_and_bands(raw):
    flags = {"antennas": [2, "5n"], "bands": [("160.3 MHz", "160.6 MHz")]}
    assert whole(flagged(raw, "ee", **flags)) == [[], [2, 3], [2]]
    assert whole(flagged(raw, "nn", **flags)) == [[], [2, 3], [2, 5]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_apriori_yaml(encoding, raw, tmp_path):
    time = bc.read_visibilities(raw, pol="ee").axes.times[1]
    text = (
        f"# tonight\r\nJD_flags: [[{time - 1e-5}, {time + 1e-5}]]\r\nchannel_flags: [0, [6, 7]]\r\n"
        "freq_flags:\r\n  - [160.5e6, 160.7e+6]\r\nEx_Ants: [010, [3, Jee]]\r\n"
    )
    (tmp_path / "flags.yaml").write_bytes(text.encode(encoding))
    assert whole(flagged(raw, "ee", files=tmp_path / "flags.yaml")) == [[1], [0, 3, 6, 7], [3, 10]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("freq_flags: [[137, 138]]", "frequencies in Hz"),
        ("ex_ant: [1]\nJD_flags: []", "Did you mean 'ex_ants'"),
        ("freq_flags: []\nbad_antennas: [3, 4]", "Unknown key 'bad_antennas'"),
        ("ex_ants: *others", "names nothing"),
        ("ex_ants: 1, 2", "square brackets"),
        ("ex_ants: [one]", "names no antenna"),
        ("JD_flags: [[2459867.5, 2459867.4]]", "in reverse"),
        ("ex_ants: [1", "not valid YAML"),
        ("colour: red", "none of the keys"),
    ],
)
def test_yaml_that_would_flag_nothing_is_refused(text, words, tmp_path):
    (tmp_path / "flags.yaml").write_text(text)
    with pytest.raises(bc.InputError, match=words):
        AprioriFlags.read(tmp_path / "flags.yaml")


def test_repeated_keys_are_joined_and_remarks_are_named(raw, tmp_path):
    text = "ex_ants: [1]\nobserver: Jo\nchannel_flags: [2]\nex_ants: [4]\n---\nchannel_flags: [5]"
    (path := tmp_path / "flags.yaml").write_text(text)
    assert whole(flagged(raw, "ee", files=path)) == [[], [2, 5], [1, 4]]
    notes = " ".join(Dataset.open(raw, flags=bc.Flags(files=path)).notes)
    assert "ex_ants 2 times" in notes
    assert "'observer'" in notes


def test_the_pipelines_own_yaml(shared):
    import yaml

    path = shared / "hera/2459867_apriori_flags.yaml"
    found, expected = AprioriFlags.read(path), yaml.safe_load(path.read_text())
    assert len(found.feeds) == len(expected["ex_ants"]) > 0
    assert found.ranges["freq_flags"] == [
        tuple(map(float, ends)) for ends in expected["freq_flags"]
    ]


@pytest.mark.parametrize("kind", ["waterfall", "baseline", "antenna"])
def test_uvflag_files(kind, raw, tmp_path):
    uvdata, path = read_uvdata(raw), tmp_path / "flags.h5"
    with offline():
        source = bc.RelativeCalibrator().calibrate(raw).to_uvcal() if kind == "antenna" else uvdata
        uvflag = UVFlag(source, mode="flag", waterfall=kind == "waterfall")
        uvflag.flag_array[:, 4] = True
        if kind == "antenna":
            uvflag.flag_array[7] = True
        elif kind == "baseline":
            uvflag.flag_array[(uvflag.ant_1_array == 7) | (uvflag.ant_2_array == 7)] = True
        uvflag.write(str(path))
    assert whole(flagged(raw, "nn", files=path)) == [[], [4], [] if kind == "waterfall" else [7]]


@pytest.mark.parametrize("is_raw", [True, False])
def test_options_add_to_the_configuration(is_raw, raw, files, tmp_path, run):
    folder = raw.parent if is_raw else files
    (tmp_path / "flags.yaml").write_text("ex_ants: [1]")
    (tmp_path / "my.toml").write_text('[flags]\nfiles = "flags.yaml"\nantennas = [2]')
    status, printed = run(
        *("calibrate", folder / "data.uvh5", "--model", folder / "model.uvh5", "--pol", "ee"),
        *("--config", tmp_path / "my.toml", "--flag-antenna", 3, 99, "--flag-band", 159, 160.1),
        *("--method", "abscal", "--no-report", "--out", tmp_path),
    )
    assert (status, "Antennas [99] are to be flagged" in printed) == (0, True)
    assert whole(read_uvcal(tmp_path / "gains.calh5").flag_array[..., 0].T) == [[], [0], [1, 2, 3]]
    reasons = [each["flags"] for each in summary_of(tmp_path)["antennas"] if each["flags"]]
    assert reasons == 3 * [{"user": 1}]
