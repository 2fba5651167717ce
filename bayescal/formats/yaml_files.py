"""Parsing YAML within limits, with every value as text: YAML's own rules read 010 as 8."""

from pathlib import Path

import attrs

from bayescal.core.errors import InputError
from bayescal.formats.limits import MOST_DEPTH, MOST_VALUES
from bayescal.formats.text import too_deep


@attrs.define
class _Node:
    """A value, with its number of parts and its depth once all aliases are written out."""

    value: object
    size: int = 1
    depth: int = 0


def parse_yaml(text: str, path: Path) -> list[object]:
    """Return the documents. A mapping is a tuple of (key, value) pairs, so a key may repeat."""
    import yaml

    anchors: dict[str | None, _Node] = {}
    opened: list[tuple[str | None, list[_Node]]] = [(None, [])]
    total = 0
    try:
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            if isinstance(event, yaml.CollectionStartEvent):
                if len(opened) > MOST_DEPTH:
                    raise too_deep(path)
                opened.append((event.anchor, []))
                continue
            if isinstance(event, yaml.CollectionEndEvent):
                anchor, parts = opened.pop()
                node = anchors[anchor] = _joined(parts, isinstance(event, yaml.MappingEndEvent))
            elif isinstance(event, yaml.ScalarEvent):
                node = anchors[event.anchor] = _Node(event.value)
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise yaml.YAMLError(f"the alias *{event.anchor} names nothing above it")
                node = anchors[event.anchor]
                total += node.size - 1
            else:
                continue
            if node.depth > MOST_DEPTH:
                raise too_deep(path)
            if (total := total + 1) > MOST_VALUES:
                raise InputError(
                    f"{path} holds over {MOST_VALUES:,} values once its aliases are written out, "
                    "which is the limit. List each value once."
                )
            opened[-1][1].append(node)
    except yaml.YAMLError as error:
        # Newer parsers look far enough ahead to meet a limit of their own first.
        if "nesting depth" in str(error):
            raise too_deep(path) from error
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    return [node.value for node in opened[0][1]]


def _joined(parts: list[_Node], is_mapping: bool) -> _Node:
    values = [part.value for part in parts]
    return _Node(
        tuple(zip(values[::2], values[1::2], strict=True)) if is_mapping else values,
        1 + sum(part.size for part in parts),
        1 + max((part.depth for part in parts), default=0),
    )
