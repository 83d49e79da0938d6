"""The colours of classes that have none of their own."""

import colorsys
import re
from collections.abc import Iterator, Sequence
from itertools import count

Colour = tuple[int, int, int]

_MIN_DIFFERENCE = 48  # between two classes' colours, summed over red, green and blue
_MAX_ATTEMPTS = 64
# What a map's reader expects, by the start of a word in the class's name. The first match counts.
_CONVENTIONS: dict[str, Colour] = {
    'background|other$': (205, 205, 200),
    'wetland|marsh|swamp|bog$|mangrove': (60, 165, 155),
    'snow|ice$|glacier': (228, 243, 255),
    'cloud': (245, 245, 245),
    'shadow': (60, 60, 75),
    'pool': (70, 205, 235),
    'water|river|lake|sea$|ocean|pond|flood|reservoir|canal': (50, 115, 215),
    'solar': (45, 55, 125),
    'burn|fire': (95, 45, 35),
    'forest|tree|wood': (25, 110, 50),
    'shrub|scrub|bush': (160, 165, 80),
    'crop|agri|farm|field|arable|cultivat|orchard|paddy': (235, 205, 85),
    'vegetation|grass|meadow|pasture|lawn|herb|park$': (120, 190, 90),
    'building|roof|house|urban|built|settlement|developed|residential': (210, 75, 60),
    'road|street|highway|paved|pavement|impervious|asphalt|rail|parking': (110, 110, 118),
    'car$|vehicle|truck': (250, 150, 20),
    'bare|barren|soil|sand|sediment|desert|land$|ground$|rock': (200, 170, 125),
}


def _generate_colours() -> Iterator[Colour]:
    for index in count():
        red, green, blue = colorsys.hsv_to_rgb((0.58 + 0.382 * index) % 1, 0.7, 0.95 - 0.2 * (index % 3))
        yield round(255 * red), round(255 * green), round(255 * blue)


def distinct_colours(count: int) -> list[Colour]:
    """Return ``count`` colours whose hues are a golden angle apart."""
    colours = _generate_colours()
    return [next(colours) for _ in range(count)]


def find_conventional_colour(name: str) -> Colour | None:
    """Return the usual colour of a class, such as blue for water. A name like 'non-forest' has none."""
    words = re.findall(r'[a-z]+', re.sub(r'(?<=[a-z])(?=[A-Z])', ' ', name).casefold())
    if {'no', 'non', 'not'} & set(words):
        return None
    singular = [*words, *(word.removesuffix('s') for word in words)]
    return next(
        (colour for pattern, colour in _CONVENTIONS.items() if any(re.match(pattern, word) for word in singular)), None
    )


def _list_shades(colour: Colour) -> Iterator[Colour]:
    for towards, part in ((0, 0), (0, 0.35), (255, 0.4), (0, 0.6), (255, 0.65)):
        red, green, blue = (round(value + part * (towards - value)) for value in colour)
        yield red, green, blue


def choose_colours(names: Sequence[str], given: Sequence[Colour | None] | None = None) -> list[Colour]:
    """Return each class's colour: the given one, else a shade of the usual one for its name, else one that is free."""
    chosen, others = list(given or [None] * len(names)), _generate_colours()

    def is_free(colour: Colour) -> bool:
        taken = filter(None, chosen)
        return all(sum(abs(a - b) for a, b in zip(colour, each, strict=True)) >= _MIN_DIFFERENCE for each in taken)

    for index, name in enumerate(names):
        if not chosen[index] and (usual := find_conventional_colour(name)):
            chosen[index] = next(filter(is_free, _list_shades(usual)), None)
    for index in range(len(names)):
        if not chosen[index]:
            candidates = [next(others)]
            while not is_free(candidates[-1]) and len(candidates) < _MAX_ATTEMPTS and index < _MAX_ATTEMPTS:
                candidates.append(next(others))
            chosen[index] = candidates[-1]
    return list(filter(None, chosen))
