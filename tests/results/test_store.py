import json
import pickle
import shutil
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest

import bayescal as bc
from bayescal.results import summary
from tests.mocks import small_solution, summary_of
from tests.raw_mocks import gain_error


def assert_identical(first, second):
    assert type(first) is type(second) or np.isscalar(first)
    if attrs.has(type(first)):
        assert_identical(attrs.asdict(first, recurse=False), attrs.asdict(second, recurse=False))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_identical(first[key], second[key])
    else:
        np.testing.assert_array_equal(first, second)


def test_a_solution_comes_back_whole(tmp_path):
    solution = attrs.evolve(
        small_solution(),
        warnings=(bc.CodedWarning("mine", "χ² is <odd>"),),
        relative_gains=np.full((6, 5, 19), 1j),
        evidence=None,
    )
    bc.save([solution, small_solution()], tmp_path)
    results = bc.load(tmp_path)
    assert_identical(results[0], solution)
    assert_identical(results[-1], small_solution())
    assert results.versions["numpy"] == np.__version__
    assert summary_of(tmp_path)["solutions"][0]["log_evidence"] is None


def test_codes_come_from_where_a_warning_is_raised_not_from_its_words(tmp_path):
    warnings = ("R-hat is far from 1.", bc.CodedWarning("sampler_unconverged", "It is stuck."))
    solution = pickle.loads(pickle.dumps(attrs.evolve(small_solution(), warnings=warnings)))
    bc.save(solution, tmp_path)
    for each in (solution, bc.load(tmp_path)[0]):
        assert each.warning_codes == ("other", "sampler_unconverged")
    with h5py.File(tmp_path / "solutions.h5", "r+") as file:
        del file["solutions/0/warning_codes"]
    assert bc.load(tmp_path)[0].warning_codes == ("chi2", "other")


def test_format_version_1_still_opens():
    """The stored file must never be regenerated: it stands for what users have on disk."""
    folder = Path(__file__).parent / "format_1"
    results, (stored,) = (
        bc.load(folder),
        json.loads((folder / "summary.json").read_text())["solutions"],
    )
    fresh = summary.entry(results[0], results.labels[0])
    for name in ("amplitude", "tip_std", "log_evidence", "reduced_chi2"):
        np.testing.assert_allclose(fresh[name], stored[name], rtol=1e-12)
    assert np.isfinite(results[0].draw_calibrated(2)).all()
    assert results[0].to_uvcal().Nants_data == 7


def test_a_newer_format_is_refused(tmp_path):
    bc.save(small_solution(), tmp_path)
    with h5py.File(tmp_path / "solutions.h5", "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(bc.InputError, match=r"newer.*Upgrade"):
        bc.load(tmp_path)


def test_each_reading_gives_what_the_file_holds_now(tmp_path):
    for factor in (1j, 2j):
        solution = attrs.evolve(small_solution(), relative_gains=np.full((6, 5, 19), factor))
        bc.save(solution, tmp_path, overwrite=True)
        results = bc.load(tmp_path)
        results[0].relative_gains[:] = 0
        assert_identical(results[0], solution)


def test_nothing_is_replaced_unasked_or_read_after_it_is(tmp_path):
    bc.save(small_solution(), tmp_path)
    results = bc.load(tmp_path)
    with pytest.raises(bc.InputError, match="overwrite"):
        bc.save(small_solution(), tmp_path)
    bc.save([small_solution()] * 2, tmp_path, overwrite=True)
    with pytest.raises(bc.InputError, match="replaced"):
        results[0]


def test_smoothing_format_version_1_still_opens(tmp_path, run):
    """The stored folder must never be regenerated either."""
    folder = shutil.copytree(Path(__file__).parent / "smoothing_1", tmp_path / "old")
    found, stored = bc.SmoothGains.load(folder), summary_of(folder)["smoothing"]
    assert np.median(found.errors("ee")[..., 0]) == pytest.approx(stored[1]["median_error"])
    assert {each["number"] for each in found.reflections} == {0, 1, 2, None}
    assert "3 gains are smoothed" in repr(found)
    assert found.decisions == {}
    with pytest.raises(bc.InputError, match="Smooth it again"):
        _ = found.log_evidence
    assert run("report", folder)[0] == 0
    again = bc.Smoother().smooth(folder, tmp_path / "new").gains("ee")
    assert gain_error(again, found.gains("ee")) < 0.005
