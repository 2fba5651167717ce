"""The gain file of a stored result. One that `save` wrote has only its solutions."""

from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.formats import gain_merging
from bayescal.formats.names import write_hdf5
from bayescal.results import smooth, store


def gain_file_of(folder: Path, scratch: Path) -> Path:
    """Return a result's gains.calh5, or else one that is made of its solutions in `scratch`."""
    if (folder / smooth.MERGED).exists():
        return folder / smooth.MERGED
    if not (folder / store.FILE).exists():
        raise InputError(
            f"{folder} holds no {smooth.MERGED}. Give a result's folder, or gain files."
        )
    if (results := store.load(folder)).kind != "calibration":
        raise InputError(
            f"{folder} holds a {results.kind}, with no {smooth.MERGED}. Calibrate with the model "
            "that you prefer, or store its solutions by themselves with bayescal.save."
        )
    scratch.mkdir(parents=True, exist_ok=True)
    parts = [scratch / f"solution-{number}.calh5" for number in range(len(results))]
    for path, solution in zip(parts, results, strict=True):
        write_hdf5(solution.to_uvcal(), path)
    gain_merging.merge(parts, scratch / smooth.MERGED)
    return scratch / smooth.MERGED
