"""Checkpoints for any sampler: a journal of the likelihood's values.

A seeded sampler that is given the same values takes the same path. So a run resumes by replaying
the journal, at almost no cost, and ends exactly as it would have. No sampler state is pickled.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.core.problem import Problem

_NAME = b"bayescal journal "
_HEADER = _NAME + b"1\n"
_RECORD = np.dtype([("point", "<u4"), ("value", "<f8")])
# A journal begins with ln L at this many fixed points, by which it recognises its data and model.
# The number is a part of the file's format.
_PROBES = 3


@contextmanager
def journalled(problem: Problem, path: Path) -> Iterator[Problem]:
    """Yield the problem with a likelihood that replays `path`, and then appends to it."""
    probes = problem.log_likelihood(
        np.random.default_rng(0).standard_normal((_PROBES, problem.ndim))
    )
    records, position = _read(path, probes), _PROBES
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab", buffering=0) as stream:
        # A run that was killed may have left a part of a record.
        stream.truncate(len(_HEADER) + records.nbytes if len(records) else 0)
        if not len(records):
            stream.write(
                _HEADER + np.array([(0, value) for value in probes], dtype=_RECORD).tobytes()
            )

        def log_likelihood(points: Real) -> Real:
            nonlocal position
            batch = np.zeros(len(points), dtype=_RECORD)
            batch["point"] = [zlib.crc32(point.tobytes()) for point in points]
            known = records[position : position + len(points)]
            if not np.array_equal(known["point"], batch["point"][: len(known)]):
                raise InputError(f"The checkpoint {path} is of another sampler or seed. Delete it.")
            batch[: len(known)], position = known, position + len(points)
            if len(known) < len(points):
                batch["value"][len(known) :] = problem.log_likelihood(points[len(known) :])
                stream.write(batch[len(known) :].tobytes())
            return batch["value"].copy()

        yield Problem(ndim=problem.ndim, log_likelihood=log_likelihood)


def _read(path: Path, probes: Real) -> NDArray[np.void]:
    content = path.read_bytes() if path.exists() else b""
    if content[: len(_HEADER)] != _HEADER[: len(content)]:
        what = "from a newer bayescal" if content.startswith(_NAME) else "not a checkpoint"
        raise InputError(f"{path} is {what}. Name another file.")
    count = max(len(content) - len(_HEADER), 0) // _RECORD.itemsize
    if count < _PROBES:
        return np.zeros(0, dtype=_RECORD)
    records = np.frombuffer(content, dtype=_RECORD, count=count, offset=len(_HEADER))
    if not np.allclose(records["value"][:_PROBES], probes, rtol=0, atol=0.01):
        raise InputError(f"The checkpoint {path} is of other data or another model. Delete it.")
    return records
