"""A record of how each antenna fits, and of what was flagged and why, summed over files."""

from collections import Counter, defaultdict

import attrs
import numpy as np

from bayescal.core.data import Antennas, Boolean, Integer, Json, Real
from bayescal.core.errors import in_megahertz
from bayescal.reduction.reasons import MOST_REASONS, Reason, ReasonTable

_NOTHING_TO_SOLVE = {Reason.USER.text, Reason.NO_DATA.text, Reason.DEAD.text}


@attrs.define(eq=False)
class _Tally:
    """One polarisation's sums. Antennas count by sample, and channels by integration.

    Pieces without any data say nothing of their antennas, so those are counted apart, as `idle`.
    """

    reasons: Real
    idle: Real
    chi2: Real
    delays: Real
    flips: Real
    channels: dict[float, Real] = attrs.field(factory=dict)


class Inspection:
    """Gathers the record piece by piece, in memory that does not grow with the pieces.

    Attributes:
        table: The numbers in which it takes reasons.
    """

    def __init__(self, antennas: Antennas) -> None:
        count, self._antennas = len(antennas.numbers), antennas
        self.table = ReasonTable()
        # Each figure is kept as a sum and a count.
        self._tallies: dict[str, _Tally] = defaultdict(
            lambda: _Tally(*np.zeros((2, count, MOST_REASONS)), *np.zeros((3, 2, count)))
        )

    def add(self, pol: str, freqs: Real, samples: Integer, antennas: Integer, chi2: Real) -> None:
        """Count the reasons of some samples, (time, frequency), and of their antennas."""
        tally = self._tallies[pol]
        counted = tally.idle if holds_no_data(samples, antennas) else tally.reasons
        counted[np.arange(len(antennas)), antennas] += samples.size
        tally.chi2 += np.array([np.nan_to_num(chi2), np.isfinite(chi2)])
        by_channel = (samples[..., None] == np.arange(MOST_REASONS)).sum(axis=0)
        for frequency, counts in zip(freqs.tolist(), by_channel, strict=True):
            tally.channels[frequency] = tally.channels.get(frequency, 0) + counts

    def add_partial(self, pol: str, counts: Real) -> None:
        """Count samples of single antennas, shape (antenna, reason), that `add` took as good."""
        reasons = self._tallies[pol].reasons
        reasons += counts
        reasons[:, Reason.NONE] -= counts.sum(axis=1)

    def add_delays(self, pol: str, good: Boolean, delays: Real, flipped: Boolean) -> None:
        """Count one file's delays in s and sign flips, for the marked antennas."""
        self._tallies[pol].delays += np.array([delays * good, good])
        self._tallies[pol].flips += np.array([flipped, good])

    def record(self) -> Json:
        """Return it as docs/formats.md describes it."""
        found: Json = {"flagged": {}, "antennas": [], "channels": []}
        for pol, tally in sorted(self._tallies.items()):
            if not tally.reasons.any():
                tally = attrs.evolve(tally, reasons=tally.idle)
            samples = np.sum(list(tally.channels.values()), axis=0)
            kept = samples[0] / samples.sum() * tally.reasons[:, 0].sum() / tally.reasons.sum()
            found["flagged"][pol] = float(1 - kept)
            found["antennas"] += [
                self._antenna(pol, tally, row) for row in range(len(tally.reasons))
            ]
            found["channels"] += [
                {"pol": pol, "freq_hz": frequency, "flags": self._shares(counts)}
                for frequency, counts in sorted(tally.channels.items())
                if counts[1:].any()
            ]
        return found

    def _antenna(self, pol: str, tally: _Tally, row: int) -> Json:
        chi2, delay, flips = (
            float(total / count) if count else None
            for total, count in (each[:, row] for each in (tally.chi2, tally.delays, tally.flips))
        )
        east, north, _ = self._antennas.positions[row].tolist()
        return {
            "pol": pol,
            "number": int(self._antennas.numbers[row]),
            "east_m": east,
            "north_m": north,
            "chi2": chi2,
            "delay_s": delay,
            "flipped": bool(flips and flips > 0.5),
            "flags": self._shares(tally.reasons[row]),
        }

    def _shares(self, counts: Real) -> dict[str, float]:
        return {
            name: float(counts[number] / counts.sum())
            for number, name in enumerate(self.table.names)
            if number and counts[number]
        }


def holds_no_data(samples: Integer, antennas: Integer) -> bool:
    """Tell from their reasons whether the user or the file has flagged all of some data."""
    absent = (Reason.USER, Reason.NO_DATA, Reason.DEAD)
    blameless = np.isin(antennas, (*absent, Reason.NONE, Reason.UNTIED))
    return bool(np.isin(samples, absent).all() and blameless.all())


def sentences(record: Json) -> list[str]:
    """Say in a few lines what a record flags."""
    lines = []
    for kind, key in (("antennas", "number"), ("channels", "freq_hz")):
        named: dict[str, dict[float, list[str]]] = defaultdict(lambda: defaultdict(list))
        for entry in record.get(kind, ()):
            for reason, share in entry["flags"].items():
                part = "" if share == 1 else f" {max(share, 0.01):.0%}"
                named[reason][entry[key]].append(entry["pol"] + part)
        everywhere = list(record.get("flagged", ()))
        for reason, items in named.items():
            listed = (_numbers if key == "number" else _channels)(items, everywhere)
            lines.append(f"Flagged {kind} ({reason}): {listed}.")
    flips = Counter(entry["pol"] for entry in record.get("antennas", ()) if entry["flipped"])
    return lines + [
        f"{pol}: the gains undo a flipped sign in {count} of the feeds."
        for pol, count in flips.items()
    ]


def left_without_gains(record: Json) -> dict[str, bool]:
    """Say why, for each polarisation that has no gain at all, and tell whether that is a failure.

    It is none if there were no data, or if the user has flagged them.
    """
    found = {}
    for pol in (pol for pol, share in record.get("flagged", {}).items() if share == 1):
        antennas, channels = (
            [each["flags"] for each in record[kind] if each["pol"] == pol]
            for kind in ("antennas", "channels")
        )
        whole = all(sum(flags.values()) > 1 - 1e-9 for flags in antennas)
        reasons = sorted(
            {reason for flags in (antennas if whole else channels) for reason in flags}
        )
        text = f"No {pol} gain is left: every {'antenna' if whole else 'sample'} is flagged"
        found[f"{text} ({', '.join(reasons)})."] = not set(reasons) <= _NOTHING_TO_SOLVE
    return found


def _numbers(items: dict[float, list[str]], everywhere: list[str]) -> str:
    return ", ".join(
        f"{number}" if pols == everywhere else f"{number} ({', '.join(pols)})"
        for number, pols in sorted(items.items())
    )


def _channels(items: dict[float, list[str]], everywhere: list[str]) -> str:
    whole = [frequency for frequency, pols in items.items() if pols == everywhere]
    parts = [in_megahertz(whole)] if whole else []
    if partly := list(items.keys() - whole):
        parts.append(f"in part, {in_megahertz(partly)}")
    return "; ".join(parts)
