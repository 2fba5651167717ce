"""The labels of logarithmic axes."""

import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from bayescal.plots.style import plain_log_ticks


def read(label):
    for raised in "⁻⁰¹²³⁴⁵⁶⁷⁸⁹":
        if label.partition("×")[2].startswith(f"10{raised}") or label.startswith(f"10{raised}"):
            factor, _, power = label.rpartition("×")
            exponent = unicodedata.normalize("NFKC", power[2:]).replace("−", "-")
            return float(factor or 1) * 10.0 ** int(exponent)
    return float(label)


@given(st.floats(-20, 10), st.floats(0.8, 4) | st.floats(4, 25))
def test_a_logarithmic_axis_has_a_few_labels_that_say_where_they_are(start, decades):
    ax, (low, high) = Figure().subplots(), (10**start, 10 ** (start + decades))
    ax.set(yscale="log", ylim=(low, high))
    plain_log_ticks(ax.yaxis)
    places = [place for place in ax.get_yticks() if low <= place <= high]
    assert 2 <= len(places) <= 10
    labels = ax.yaxis.get_major_formatter().format_ticks(places)
    assert list(map(read, labels)) == pytest.approx(places, rel=1e-9, abs=0)
