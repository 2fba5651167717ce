"""Programs written against a release keep working."""

import subprocess
import sys
from pathlib import Path

import pytest

import bayescal
from tests import interface


def test_nothing_recorded_is_broken():
    assert interface.breaks(interface.recorded(), interface.current()) == []


def test_every_addition_is_recorded():
    """Run `python -m tests.interface` once the addition is meant to stay for good."""
    old = interface.recorded()
    new = {name: facts - old.get(name, set()) for name, facts in interface.current().items()}
    assert {name: facts for name, facts in new.items() if facts or name not in old} == {}


@pytest.mark.parametrize(
    ("facts", "broken"),
    [
        ({"needs:data@0", "seed=0", "pol=None"}, False),
        ({"data@0=None", "seed=0"}, False),
        ({"needs:data@1", "seed=0"}, True),
        ({"needs:data@0", "seed=1"}, True),
        ({"needs:data@0", "seed=0", "needs:pol"}, True),
        ({"needs:data@0", "seed=0", "abstract:draw"}, True),
    ],
)
def test_what_counts_as_a_break(facts, broken):
    assert bool(interface.breaks({"f": {"needs:data@0", "seed=0"}}, {"f": facts})) == broken


def test_the_top_level_holds_only_packages_and_public_modules():
    loose = {path.stem for path in Path(bayescal.__file__).parent.glob("*.py")}
    assert loose <= {"__init__", "__main__", *interface.MODULES}


def test_a_star_import_brings_no_modules():
    code = "fields = 1\nfrom bayescal import *\nassert fields == 1 and Calibrator"
    subprocess.run([sys.executable, "-c", code], check=True)
