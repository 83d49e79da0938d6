"""What a band's name means: its place in the spectrum, which for a band number depends on the sensor."""

import re
from collections.abc import Collection

_VISIBLE = {'b2': 'blue', 'b3': 'green', 'b4': 'red'}
# The numbers clash: B8 is near infrared on Sentinel-2, and panchromatic on Landsat. Landsat 4 and 5 are like 7.
SENSORS = {
    'sentinel2': {'b1': 'coastal', **_VISIBLE, 'b5': 'rededge1', 'b6': 'rededge2', 'b7': 'rededge3', 'b8': 'nir'}
    | {'b8a': 'nir08', 'b9': 'nir09', 'b10': 'cirrus', 'b11': 'swir1', 'b12': 'swir2'},
    'landsat8': {'b1': 'coastal', **_VISIBLE, 'b5': 'nir', 'b6': 'swir1', 'b7': 'swir2', 'b8': 'pan', 'b9': 'cirrus'}
    | {'b10': 'lwir11', 'b11': 'lwir12'},
    'landsat7': {'b1': 'blue', 'b2': 'green', 'b3': 'red', 'b4': 'nir', 'b5': 'swir1', 'b6': 'lwir', 'b7': 'swir2'}
    | {'b8': 'pan', 'b6vcid1': 'lwir', 'b6vcid2': 'lwir'},
}
SENSOR_TITLES = {'sentinel2': 'Sentinel-2', 'landsat8': 'Landsat 8 or 9', 'landsat7': 'Landsat 4 to 7'}
_OWN_BANDS = {'landsat7': r'ST_B6|B6_VCID_\d', 'landsat8': 'SR_B6|ST_B10', 'sentinel2': 'B8A'}
_ALIASES = {'r': 'red', 'g': 'green', 'b': 'blue', 'ir': 'nir', 'nearinfrared': 'nir', 'infrared': 'nir', 'nir1': 'nir'}
_ALIASES |= {'nearir': 'nir', 'swir16': 'swir1', 'swir22': 'swir2', 'coastalaerosol': 'coastal'}
_ALIASES |= {'coastalblue': 'coastal', 'rededge': 'rededge1', 'panchromatic': 'pan', 'n': 'nir'}
_COMMON_NAMES = {name for names in SENSORS.values() for name in names.values()} | {'yellow', 'thermal'}
_COMMON_NAMES |= {'vv', 'vh', 'hh', 'hv'}
_MAX_WORDS = 3  # in a common name, as in "near infra red"


def simplify_band(name: str) -> str:
    """Return one spelling for names such as 'B4', 'B04' and 'SR_B4', without any sensor before a colon."""
    sensor, _, rest = name.partition(':')
    name = rest if sensor in SENSORS else name.partition(', central wavelength')[0]  # as GDAL names Sentinel-2's
    return re.sub(r'^(?:sr|st|toa)?b0?(?=\d)', 'b', re.sub(r'[\W_]', '', name.lower()))


def band_number(name: str) -> str | None:
    """Return the sensor's band number that a name is or holds, such as 'b8' for 'B08' and 'B8_median', or None."""
    if re.fullmatch(r'b\d+(a|vcid\d)?', simple := simplify_band(name)):
        return simple
    numbers = re.findall(r'(?<![A-Za-z0-9])B\d\d?A?(?![A-Za-z0-9])', name)
    return simplify_band(numbers[0]) if len(numbers) == 1 and not _find_common_name(name) else None


def has_landsat_prefix(name: str) -> bool:
    return bool(re.search(r'(?<![A-Za-z])S[RT]_B\d', name))


def sensor_in_names(names: Collection[str]) -> str | None:
    """Return the sensor that band names state, as in 'landsat7:B3', or that alone has one of them, such as ST_B6."""
    for name in names:
        if (sensor := name.partition(':')[0]) in SENSORS:
            return sensor
        for sensor, pattern in _OWN_BANDS.items():
            if re.search(rf'(?<![a-z0-9])(?:{pattern})(?![a-z0-9])', name, re.IGNORECASE):
                return sensor
    return None


def guess_sensor(names: Collection[str]) -> str | None:
    """Return the sensor that most likely has these band numbers, or None if they leave it open.

    Landsat 4 to 7 are recognised by their thermal band 6, which is left out, and Landsat 8 by its unused coastal band.
    """
    numbers = set(map(band_number, names))
    if sensor := sensor_in_names(names):
        return sensor
    if any(map(has_landsat_prefix, names)):
        return 'landsat7' if 'b1' in numbers or {'b5', 'b7'} <= numbers else 'landsat8'
    if {'b5', 'b7'} <= numbers and not {'b6', 'b10', 'b11', 'b12'} & numbers:
        return 'landsat7'
    if 'b12' in numbers:
        return 'sentinel2'
    if 'b10' in numbers or ({'b5', 'b6', 'b7'} <= numbers and 'b8' not in numbers):
        return 'landsat8'
    return 'sentinel2' if 'b8' in numbers else None


def _find_common_name(name: str) -> str | None:
    """Return the one common name among the words of a name such as 'Band 4 - Red' or 'Sigma0_VV'."""
    words, found = re.findall(r'[^\W_]+', name.lower()), set()
    while words:
        for length in range(_MAX_WORDS, 0, -1):  # the longest first, since "red edge" is not red
            joined = ''.join(words[:length])
            if len(joined) > 1 and (common := _ALIASES.get(joined, joined)) in _COMMON_NAMES:
                found.add(common)
                break
        del words[:length]
    return found.pop() if len(found) == 1 else None


def common_name(name: str, sensor: str | None) -> str | None:
    """Return a band's name in the spectrum, such as 'red' or 'nir', or None if it is not known.

    With no sensor, B2, B3 and B4 are taken for blue, green and red, as on Sentinel-2 and Landsat 8.
    """
    if number := band_number(name):
        return SENSORS.get(sensor or '', _VISIBLE).get(number)
    return _ALIASES.get(simplify_band(name)) or _find_common_name(name)
