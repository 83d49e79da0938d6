"""The values that a map holds: class numbers from 0, or the codes of the user's own labels."""

from dataclasses import dataclass

import numpy as np

from ..checkpoints.card import ModelCard
from ..common.errors import InputError
from ..common.limits import IGNORE
from ..prepare.labels.masks import look_up

# The smallest types first, each with its value for nodata.
_TYPES = {'uint8': IGNORE, 'uint16': 65535, 'int32': -(2**31)}


@dataclass(frozen=True)
class MapValues:
    values: list[int]  # by class
    dtype: str = 'uint8'
    nodata: int = IGNORE

    @classmethod
    def of(cls, card: ModelCard, as_codes: bool) -> 'MapValues':
        """A class that was merged from several codes takes the first."""
        if not as_codes:
            return cls(list(range(len(card.classes))))
        if not card.codes:
            raise InputError(
                'This model has no codes: its labels had only names or colours, or it was trained before mmrs kept '
                'them. Leave --codes out, or prepare the data with a value for each class and train again.'
            )
        values = [codes[0] for codes in card.codes]
        for dtype, nodata in _TYPES.items():
            if nodata not in values and np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
                return cls(values, dtype, nodata)
        raise InputError(f'The codes {min(values)} to {max(values)} do not fit 32 bits. Leave --codes out.')

    def encode(self, labels: np.ndarray) -> np.ndarray:
        table = np.full(256, self.nodata, self.dtype)
        table[: len(self.values)] = self.values
        return table[labels]

    def decode(self, stored: np.ndarray) -> np.ndarray:
        return look_up(stored, {value: number for number, value in enumerate(self.values)})[0]
