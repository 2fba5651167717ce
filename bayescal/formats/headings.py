"""The name and the unit in a column's heading."""

import re

_ANGLES = {
    **dict.fromkeys(("°", "deg", "degs", "degree", "degrees"), "deg"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "hourangle"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **{name: name for name in ("arcmin", "arcsec", "mas")},
}
_LENGTHS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("ft", "foot", "feet"), "0.3048 m"),
    **dict.fromkeys(("inch", "inches"), "0.0254 m"),
    **dict.fromkeys(("yd", "yards"), "0.9144 m"),
    **{name: name for name in ("m", "cm", "mm", "km")},
}
_JANSKY_PREFIXES = {"": "", "m": "m", "milli": "m", "k": "k", "n": "n"}
_JANSKY_PREFIXES |= dict.fromkeys(("u", "μ", "mu", "micro"), "u")
_FLUXES = {
    f"{spelt}{word}{per}": f"{prefix}Jy"
    for spelt, prefix in _JANSKY_PREFIXES.items()
    for word in ("jy", "jansky", "janskys")
    for per in ("", "/beam")
}
_FREQUENCIES = {name.lower(): name for name in ("Hz", "kHz", "MHz", "GHz")}
# These convert to nothing that is read, so that a column of them is refused.
_TEMPERATURES = {"k": "K", "kelvin": "K", "mk": "mK"}
UNIT_WORDS = _ANGLES | _LENGTHS | _FLUXES | _FREQUENCIES | _TEMPERATURES
"""astropy's spelling of the units that people type, by their own in lower case."""

# Anything longer is prose.
_LONGEST = 200
_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:[_ ]in)?(?:[\s_/,-]+)([^\W\d_]+|°)(?:[_/ ](?:per_)?beam)?", re.I)
_PREFIX_APART = re.compile(r"(?<=[\s_(\[-])(m|milli|micro)[\s_-](?=jy|jansky)", re.I)
_JANSKYS = re.compile(r"(?:flux|peak|int|s)?([^\W\d_]*(?:jy|jansky))", re.I)


def key_of(name: str) -> str:
    """Return a name without regard to its case, spaces and quotes."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\"'#").strip().lower())


def spelt_for_astropy(unit: str) -> str:
    """Translate a unit as people type it. Only MJy differs from mJy by its case alone."""
    return unit if unit == "MJy" else UNIT_WORDS.get(unit.lower(), unit)


def split_heading(cell: str) -> tuple[str, str]:
    """Split "East (m)", "east [m]", "east_m" or "flux/mJy" into a key and a unit."""
    cell = " ".join(cell.split())
    if len(cell) > _LONGEST:
        return key_of(cell), ""
    cell = _PREFIX_APART.sub(lambda match: match[1].lower(), cell)
    if match := _BRACKETED.fullmatch(cell):
        return key_of(match[1]), match[2]
    match = _SUFFIXED.fullmatch(cell)
    # The MHz of flux_151_MHz says where the flux was measured, and is not its unit.
    if (
        match
        and (word := match[2].lower()) in UNIT_WORDS
        and not (word in _FREQUENCIES and re.search(r"\d$", match[1]))
    ):
        return key_of(match[1]), match[2]
    # No word holds these letters by chance, so they count anywhere, as in S150mJy or mJy_150. If
    # the letter before them may be a prefix, the whole word stands for the unit, or is refused.
    found = _JANSKYS.search(cell)
    prefixed = found and re.search(r"([mkuμn]|milli|micro)j", found[1], re.I)
    return key_of(cell), found[1] if found and prefixed else ""
