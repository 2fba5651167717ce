"""Typed files in the code pages that editors still use."""

import pytest

import bayescal as bc
from bayescal.config.configuration import Configuration
from bayescal.formats.apriori_flags import AprioriFlags


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "José's"), ("cp932", "表の旗")])
def test_comments_may_be_in_any_code_page(encoding, word, tmp_path):
    (tmp_path / "a.yaml").write_text(f"# {word}\nex_ants: [3]  # {word}\n", encoding)
    assert AprioriFlags.read(tmp_path / "a.yaml").feeds == ((3, None),)
    (tmp_path / "a.toml").write_text(f'[beam]\nkind = "airy"  # {word}\n', encoding)
    assert Configuration.read(tmp_path / "a.toml").table == {"beam": {"kind": "airy"}}


@pytest.mark.parametrize("name", ["é.fits", "#é.fits"])
def test_a_value_in_an_unknown_code_page_is_refused(name, tmp_path):
    (tmp_path / "a.toml").write_text(f'[beam]\nfile = "{name}"\n', "cp1252")
    with pytest.raises(bc.InputError, match="line 2: not UTF-8"):
        Configuration.read(tmp_path / "a.toml")
