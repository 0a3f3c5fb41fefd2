"""Marks in QuPath's GeoJSON, which counts pixels from the image's top left corner."""

from collections.abc import Iterator

from shoemodel.data.files.marks.choice import Choice
from shoemodel.data.files.marks.mark import Mark, check_count
from shoemodel.data.frame import Points
from shoemodel.errors import InputError
from shoemodel.scans.marks.drawn import (
    Drawn,
    as_vertices,
    centre_of,
    centre_of_pieces,
    described,
    lower_keys,
    unknown_shape,
)

# QuPath's own bookkeeping, and what is read apart.
_NOT_ATTRIBUTES = {"measurements", "islocked", "childobjects", "metadata", "classification"}


def is_geojson(document: object) -> bool:
    keys = lower_keys(document).keys()
    return isinstance(document, list) or bool(keys & {"features", "geometry", "coordinates"})


def read_geojson(document: object, choice: Choice) -> Drawn:
    marks: list[Mark] = []
    unnamed_sets = 0
    for number, feature in enumerate(_features(document), 1):
        place = f"{choice.path}, feature {number}"
        geometry = lower_keys(feature.get("geometry", feature))
        properties, plane = lower_keys(feature.get("properties")), lower_keys(geometry.get("plane"))
        attributes = {
            "class": _class_of(properties.get("classification")),
            **lower_keys(properties.get("metadata")),
            **{name: value for name, value in properties.items() if name not in _NOT_ATTRIBUTES},
            "slice": plane.get("z", 0),
            "frame": plane.get("t", 0),
        }
        if isinstance(colour := attributes.get("color"), list):
            attributes["color"] = "rgb " + " ".join(map(str, colour))
        drawn = _marks(geometry, place)
        unnamed_sets += len(drawn) > 1 and not (attributes["class"] or attributes.get("name"))
        marks += described(drawn, attributes)
        check_count(choice.path, len(marks))
    if unnamed_sets > 1:
        choice.notes.append(
            f"{choice.path}: holds {unnamed_sets} sets of points with no class or name to tell "
            "them apart. If some are not accidentals, classify them and choose with --label."
        )
    return Drawn("QuPath", marks, "px")


def _features(document: object) -> Iterator[dict]:
    """A feature, a list of them or a collection, with any that are nested in others."""
    waiting = [document]
    while waiting:
        item = waiting.pop()
        feature = lower_keys(item)
        if isinstance(item, list) and all(isinstance(member, dict) for member in item):
            waiting += reversed(item)
        elif "features" in feature:
            waiting.append(feature["features"])
        else:
            yield feature
            waiting.append(lower_keys(feature.get("properties")).get("childobjects") or [])


def _class_of(classification: object) -> object:
    if not isinstance(classification, dict):
        return classification
    given = lower_keys(classification)
    names = given.get("names")  # a derived class, which QuPath shows as "Parent: Child"
    return ": ".join(map(str, names)) if isinstance(names, list) else given.get("name")


def _marks(geometry: dict, place: str) -> list[Mark]:
    kind, coordinates = str(geometry.get("type") or "").strip(), geometry.get("coordinates")
    if not kind:
        raise InputError(
            f"{place}: has no geometry, so the file is not labelme's JSON or GeoJSON. From QuPath, "
            "export the objects as GeoJSON."
        )
    match kind.casefold():
        case "point":
            return [Mark(x, y, place) for x, y in _vertices([coordinates], place)]
        case "multipoint" if coordinates == []:
            return []
        case "multipoint":
            return [Mark(x, y, place) for x, y in _vertices(coordinates, place)]
        case "linestring":
            return [centre_of("line", _vertices(coordinates, place), place)]
        case "polygon":  # also a rectangle or an ellipse
            return [centre_of_pieces([_outer_ring(coordinates, place)], place)]
        case "multipolygon":
            return [centre_of_pieces([_outer_ring(p, place) for p in _items(coordinates)], place)]
    return [unknown_shape(kind, place)]


def _outer_ring(rings: object, place: str) -> Points:
    ring = _vertices(_items(rings)[0], place)
    return ring[:-1] if len(ring) > 1 and (ring[0] == ring[-1]).all() else ring


def _vertices(positions: object, place: str) -> Points:
    """A position may have a third number, its height."""
    return as_vertices([_items(position)[:2] for position in _items(positions)], place)


def _items(value: object) -> list:
    return value if isinstance(value, list) and value else [None]
