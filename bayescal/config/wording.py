"""Settings as lines of text."""

import json
from collections.abc import Iterator

from bayescal.core.data import Json


def brief(value: object) -> str:
    """Put a described component on one line."""
    if isinstance(value, dict):
        inner = ", ".join(f"{key}={brief(item)}" for key, item in value.items() if key != "kind")
        return f"{value.get('kind', '')}({inner})" if inner else str(value.get("kind", "{}"))
    if isinstance(value, list):
        more = f", and {len(value) - 3} more" if len(value) > 3 else ""
        return f"[{', '.join(map(brief, value[:3]))}{more}]"
    if isinstance(value, float):
        return f"{value:g}"
    if not isinstance(value, str):
        return json.dumps(value)
    number, _, unit = value.partition(" ")
    factor, unit = {
        "Hz": (1e-6, "MHz"),
        "rad": (57.29577951308232, "deg"),
        "byte": (1e-9, "GB"),
    }.get(unit, (1, unit))
    try:
        return f"{float(number) * factor:.6g} {unit}".strip()
    except ValueError:
        return value


def settings_lines(configuration: Json, blocks: int, model: str) -> Iterator[str]:
    """Say what a calibration will use, defaults included."""
    calibrator = dict(configuration["calibrator"])
    bands = [
        f"{band['first_hz'] / 1e6:.6g}-{band['last_hz'] / 1e6:.6g}"
        for band in configuration["bands"]
    ]
    lines = [
        ("pols", ", ".join(configuration["data"]["pols"])),
        ("bands", f"{', '.join(bands)} MHz"),
        ("blocks", f"{blocks}, of at most {brief(configuration['data']['block_duration'])}"),
        *(
            (key, brief(configuration[key]))
            for key in ("flags", "flaggers", "relative")
            if key in configuration
        ),
        *(("sky", brief(component)) for component in calibrator.pop("sky")),
        *((name, brief(value)) for name, value in calibrator.items()),
        ("seed", str(configuration["seed"])),
    ]
    yield (f"Settings{f' of {model}' if model else ''}, with defaults filled in:")
    for name, text in lines:
        yield (f"  {name:13} {text}")
    for note in configuration["notes"]:
        yield (f"Note: {note}")
