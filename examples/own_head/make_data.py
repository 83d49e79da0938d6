"""Draw a synthetic village into raw/, beside this file: images, masks and a class file."""

from pathlib import Path

import cv2
import numpy as np

SIDE = 192
COLOURS = {'field': (96, 128, 72), 'road': (132, 128, 120), 'roof': (150, 104, 88)}


def draw_mask(random: np.random.Generator) -> np.ndarray:
    mask = np.zeros((SIDE, SIDE), np.uint8)
    for left, right, top, bottom in random.integers(SIDE, size=(2, 4)).tolist():
        cv2.line(mask, (0, left), (SIDE, right), 1, 5)
        cv2.line(mask, (top, 0), (bottom, SIDE), 1, 5)
    for _ in range(14):
        box = random.uniform(0, SIDE, 2).tolist(), random.uniform(10, 30, 2).tolist(), random.uniform(0, 90)
        cv2.fillConvexPoly(mask, cv2.boxPoints(box).astype(np.int32), 2)
    return mask


def main() -> None:
    raw, random = Path(__file__).parent / 'raw', np.random.default_rng(0)
    for number in range(12):
        mask, split = draw_mask(random), 'train' if number < 8 else 'val'
        image = np.array(list(COLOURS.values()))[mask] + random.normal(0, 30, (SIDE, SIDE, 3))
        for folder, pixels in (('images', image.clip(0, 255).astype(np.uint8)[..., ::-1]), ('masks', mask)):
            path = raw / folder / split / f'village{number}.png'
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(cv2.imencode('.png', pixels)[1].tobytes())
    (raw / 'classes.csv').write_text('value,name\n' + ''.join(f'{i},{name}\n' for i, name in enumerate(COLOURS)))
    print(f'Wrote 12 synthetic images and their masks to {raw}')


if __name__ == '__main__':
    main()
