"""Inputs that would exhaust the machine are refused, and large ordinary ones are not."""

import shutil
import tomllib

import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.config.configuration import Configuration
from bayescal.formats.apriori_flags import AprioriFlags
from bayescal.formats.toml_files import read_toml
from bayescal.instrument.redundancy import Groups
from bayescal.simulation import sizes
from tests.raw_mocks import Placed

ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(28))
CHAIN = "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000))
ECSV = "# %ECSV 1.0\n# ---\n" + "".join(f"# {line}\n" for line in ALIASES.splitlines())
READERS = {
    "toml": Configuration.read,
    "yaml": AprioriFlags.read,
    "table": lambda path: bc.TableArray(file=path).antennas(),
}
BEYOND = {
    "toml-brackets": ("a = " + "[" * 2000 + "]" * 2000, "32 deep"),
    "toml-dots": ("a." * 2000 + "a = 1", "32 deep"),
    "toml-quoted-dots": ("[" + '"a" . ' * 2000 + "a]", "32 deep"),
    "toml-both": ("a = " + ("{" + "a." * 30 + "a = ") * 30 + "1" + "}" * 30, "32 deep"),
    "toml-digits": ("a = " + "1" * 5000, "not valid TOML"),
    "toml-hexadecimal": ("a = 0x" + "f" * 5000, "128 bits"),
    "toml-size": ("#" * 1_000_001, "over 1 MB"),
    "yaml-brackets": ("ex_ants: " + "[" * 2000 + "]" * 2000, "32 deep"),
    "yaml-dashes": ("ex_ants:\n" + "- " * 2000 + "1", "32 deep"),
    "yaml-aliases": (ALIASES, "500,000 values"),
    "yaml-chain": (CHAIN, "32 deep"),
    "yaml-circle": ("ex_ants: &a [*a]", "names nothing"),
    "table-line": ("number,east,north\n0,1," + "2" * 200_000, "line 2: over 100,000"),
    "table-lines": ("\n" * 2_000_001, "2,000,000 lines"),
    "table-titles": ("a b c\n" * 3000, "first 2,000 lines"),
    "table-ecsv": (ECSV, "500,000 values"),
    "table-votable": ('<VOTABLE><RESOURCE><TABLE nrows="10000000000">', "damaged"),
}


@pytest.mark.parametrize("case", BEYOND)
def test_typed_files_beyond_the_limits(case, tmp_path):
    text, words = BEYOND[case]
    (tmp_path / "file").write_text(text)
    with pytest.raises(bc.InputError, match=words):
        READERS[case.split("-")[0]](tmp_path / "file")


@given(
    text=st.text("[{.#= a", min_size=40).map(lambda text: text + "[." * 40),
    quotes=st.sampled_from(['"', "'", '"""', "'''"]),
)
def test_marks_in_strings_and_comments_are_no_nesting(text, quotes, tmp_path):
    content = f"a = {quotes}{text}{quotes} # it's {text}\nb = {[[0.5, 1.5]] * 50}\n"
    (tmp_path / "a.toml").write_text(content)
    assert read_toml(tmp_path / "a.toml", "TOML") == tomllib.loads(content)


def test_a_long_list_of_flags_with_an_alias(tmp_path):
    (tmp_path / "a.yaml").write_text(f"all_ant: &all {list(range(5000))}\nex_ants: *all")
    assert [number for number, _ in AprioriFlags.read(tmp_path / "a.yaml").feeds] == [*range(5000)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("channels = 1000000000000", "channels is .* limit of 100,000"),
        ("integrations = 1000000000000", "integrations is .* limit"),
        ("channels = 100000\nintegrations = 100000", "visibilities"),
        ('array = { kind = "hex", side = 100 }', "29,701 antennas"),
        ('array = { kind = "random", count = 1000000000, min_spacing = 0 }', "count is"),
        ('array = { kind = "hex", side = 20 }\nmax_baseline = 1e4\naveraged = false', "visib"),
        ('channels = 100000\ngains = "free"', "limit is 10,000 channels"),
        ('gains = { kind = "polynomial", degree = 1000000000 }', "degree is"),
        ('missing = "synthetic_diffuse"\nfirst_frequency = 1e12\nchannels = 1', "nside"),
    ],
)
def test_simulations_beyond_the_limits(text, words, tmp_path):
    array = "" if "array" in text else 'array = { kind = "hex", side = 2 }'
    sky = 'sky = { kind = "synthetic_sources", min_flux = 0.5 }'
    (tmp_path / "a.toml").write_text("\n".join([text, array, sky]))
    with pytest.raises(bc.InputError, match=words):
        Configuration.read(tmp_path / "a.toml").simulation().run()


@pytest.mark.parametrize(
    ("name", "shape"),
    [("time_array", (10**10,)), ("freq_array", (10**7,)), ("Nblts", ()), ("Nants_data", ())],
)
def test_a_header_that_claims_what_it_does_not_hold(name, shape, files, tmp_path):
    path = shutil.copy(files / "data.uvh5", tmp_path)
    with h5py.File(path, "r+") as file:
        del file["Header"][name]
        if shape:
            file["Header"].create_dataset(name, shape, float, chunks=True)[:10] = 1
        else:
            file["Header"][name] = 10**10
    with pytest.raises(bc.InputError, match=f"damaged: {name}"):
        bc.read_visibilities(path, pol="ee")


def test_a_fits_header_that_claims_what_it_does_not_hold(tmp_path):
    cards = {"SIMPLE": True, "BITPIX": -64, "NAXIS": 2, "NAXIS1": 0, "NAXIS2": 3, "GCOUNT": 10**10}
    fits.Header(cards).tofile(tmp_path / "data.uvfits")
    with pytest.raises(bc.InputError, match="damaged: its header claims 240,000,000,000 bytes"):
        bc.read_visibilities(tmp_path / "data.uvfits")


@given(spacing=st.floats(3, 30), scatter=st.floats(0, 2), seed=st.integers(0, 1000))
def test_the_quick_count_of_groups_refuses_nothing_that_fits(spacing, scatter, seed):
    places = bc.HexArray(side=3, spacing=spacing).antennas().positions[:, :2]
    array = Placed(places + np.random.default_rng(seed).normal(0, scatter, places.shape)).antennas()
    pairs = sizes.all_pairs(array)
    bound = sizes.fewest_baselines(array, pairs, 1e4, averaged=True)
    assert 0 < bound <= len(Groups.of(array.baselines(pairs)))


def test_running_out_of_memory_is_one_line(run, monkeypatch, tmp_path):
    monkeypatch.setattr(bc.Simulation, "run", lambda *_, **__: np.empty(2**59, np.uint8))
    (config := tmp_path / "a.toml").write_text('sky = "synthetic_sources"')
    status, printed = run("simulate", "--config", config, "--out", tmp_path / "out")
    assert (status, printed.count("\n"), "Out of memory" in printed) == (1, 1, True)
