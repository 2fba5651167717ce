"""Antenna tables and catalogues as people and spreadsheets save them."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.core.remarks import remarks_on
from bayescal.testing import small_observation

EXPECTED = [[0, 0, 0.25], [14.6, -1.5, 0], [7.3, 12.644, 0]]


def positions(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table").write_bytes(text.encode(encoding))
    return bc.TableArray(file=tmp_path / "table").antennas().positions


@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("  ", ".")]
    ),
    header=st.sampled_from(
        [
            ["number", "east", "north", "up"],
            ["Antenna", " EAST (m) ", "North [m]", "Up_m"],
            ["ID", "x", "y", "z"],
        ]
    ),
    title=st.sampled_from(
        [[], ["Survey à 2021", ""], ["# east and north of the site"], ["Positions east, north, up"]]
    ),
)
def test_any_way_of_saving_gives_the_same_positions(
    tmp_path, encoding, newline, marks, header, title
):
    separator, point = marks
    rows = [
        separator.join(str(value).replace(".", point) for value in (n, *row))
        for n, row in enumerate(EXPECTED)
    ]
    text = newline.join(
        [*title, separator.join(header), rows[2], "", rows[0], separator * 3, rows[1], ""]
    )
    np.testing.assert_allclose(positions(tmp_path, text, encoding), EXPECTED)


def test_a_row_of_units(tmp_path):
    text = "number;east;north;up\n;cm;m;m\n--;--;--;--\n0;0;0;0.25\n1;1460;-1.5;0\n2;730;12.644;0\n"
    np.testing.assert_allclose(positions(tmp_path, text), EXPECTED)


def test_units_in_headers_and_cells(tmp_path):
    text = "number,east (cm),north,up\n0,0,0,250 mm\n1,1460,\u22121.5 m,0\n2,730,0.012644km,0\n"
    np.testing.assert_allclose(positions(tmp_path, text), EXPECTED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("number,east,nroth\n0,1,2\n", "Did you mean 'nroth'"),
        ("number,east,north\n0,1,5,2,5\n", "line 2: 5 cells"),
        ("number;east;north\n0;1,234;2.5\n", "line 2: '1,234'"),
        ("number,east,north\n0,1,2\n1,,3\n", "line 3: column 'east' has no value"),
        ("number,east,north\n0,1,2\n0,2,3\n", "distinct"),
        ("number,east (Jy),north\n0,1,2\n", "does not convert"),
        ("number,east,north,East\n0,1,2,3\n", "two columns"),
        ("number,x,y,z\n0,5109325,2005235,-3239928\n", "geocentric"),
        ("0,1,2\n1,3,4\n", "no header"),
        ("name,number,east,north\na,0,1,2\nb,1,3,4\nTotal,2,4,6\n", "line 4: .* totals"),
        ("number,x,y,z\n0,0,0,0\n1,1.2,10,10.8\n", "geocentric"),
        ("", "empty"),
        ('number,east,north\n0,0,0\n1,"1,014",0\n', "line 3: '1,014'.*decimals or thousands"),
        ("number\teast\tnorth\n0\t1,014 m\t2\n", "decimals or thousands"),
        ('number,east,north,note\n0,1,2,"old\n1,3,4,new\n', "line 2: a quote"),
        ('name,number,east,north\n"a,0,1,2\nb,1,3,4\nc",2,5,6\n', "line 2: a quote"),
        ('name,number,east,north\n"a\nb",0,1,2\nc,1,,4\n', "line 4: column 'east'"),
        ("number,east_m,east_ft,north\n0,1,2,3\n", "they differ"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, text, words):
    with pytest.raises(bc.InputError, match=words):
        positions(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ra,dec,flux,frequency\n165,-30,2,160\n", "read in Hz"),
        ("index,ra,dec,flux,alpha\n0,165,-30,2,-1\n", "index and alpha"),
        ("index,ra,dec,flux\n0,165,-30,2\n1,16,-3,2\n", "does not hold spectral"),
        ("ra_h,ra_min,dec,flux,freq_mhz\n11,20,-30,2,160\n", "minutes of 'ra'"),
        ("ra,dec,flux_K,freq_mhz\n165,-30,2,160\n", "in 'K', which does not convert"),
        ("ra,dec,flux\n165,-30,2\n", "frequency"),
        ("ra,dec,flux,freq_mhz\n-30,165,2,160\n", "not on the sky"),
        ("ra,dec,flux,freq_mhz\n11:00:00,-30:10:00,2,160\n", "decimal degrees"),
    ],
)
def test_ambiguous_catalogues_are_refused(tmp_path, text, words):
    (tmp_path / "sources.csv").write_text(text)
    with pytest.raises(bc.InputError, match=words):
        bc.Catalogue(file=tmp_path / "sources.csv").sources(small_observation())


def test_a_spreadsheets_catalogue(tmp_path):
    text = (
        "Bright sources\r\n\r\nName;RA (h);Dec (°);Flux Density (mJy);Frequency (MHz);Spectral "
        "Index\r\nA;11,0;-30,5;2500;160;\r\n"
    )
    (tmp_path / "sources.csv").write_text(text, "utf-16")
    found = bc.Catalogue(file=tmp_path / "sources.csv").sources(small_observation())
    expected = bc.PointSource(ra="165 deg", dec="-30.5 deg", flux=2.5, frequency=160e6).sources(
        small_observation()
    )
    np.testing.assert_allclose(found.directions, expected.directions)
    np.testing.assert_allclose(found.flux[0], expected.flux[0])


def test_cells_and_headings_may_hold_newlines(tmp_path):
    text = (
        'name,number,"east\n(cm)",north,up\n"a\n\n# b",0,0,0,0.25\n"c, ""d""\r\ne",1,1460,-1.5,0\n'
        "f,2,730,12.644,0\n"
    )
    np.testing.assert_allclose(positions(tmp_path, text), EXPECTED)


def test_decimal_commas_and_rows_that_are_commented_out_get_a_note(tmp_path):
    text = 'number,east_ft,north\n0,"1,014","0,5"\n#1,2,3\n# Surveyed in May\n'
    np.testing.assert_allclose(positions(tmp_path, text), [[1.014 * 0.3048, 0.5, 0]])
    (note,) = remarks_on(bc.TableArray(file=tmp_path / "table"))
    assert "decimal marks" in note
    assert "comments (line 3)" in note


def fluxes(path, **options):
    catalogue = bc.Catalogue(file=path, index=0, **options)
    return catalogue.sources(small_observation()).flux[0, 0]


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
@pytest.mark.parametrize(
    ("heading", "jansky"),
    [
        *((name, 1e-3) for name in ("flux_mJy", "FLUX_MJY", "Flux in mJy", "flux/mJy", "S150mJy")),
        *((name, 1e-3) for name in ("mJy_150", "peak_mJy_beam", "S (mJy/beam)")),
        ("Flux M Jy", 1e-3),
        ("peakJy", 1),
        ("flux_uJy", 1e-6),
        ("flux_150_MHz", 1),
    ],
)
def test_a_unit_in_a_columns_name(tmp_path, heading, jansky, suffix):
    path = tmp_path / f"sources.{suffix}"
    Table({"ra_hours": [11.0], "dec": [-30.0], heading: [750.0], "freq_GHz": [0.15]}).write(path)
    np.testing.assert_allclose(fluxes(path, columns={"flux": heading}), [750 * jansky])


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_names_that_begin_with_a_hash(tmp_path, separator):
    rows = ["name,ra,dec,flux", "#1,1,2,1", "A,1,2,2", "#N/A,1,2,3", '"#B",1,2,4', "#C,1,2,5"]
    (path := tmp_path / "sources.csv").write_text("\n".join(rows).replace(",", separator))
    np.testing.assert_allclose(fluxes(path, frequency=150e6), [1, 2, 3, 4])
    assert "(line 6)" in remarks_on(bc.Catalogue(file=path, frequency=150e6))[0]
