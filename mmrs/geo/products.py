"""What a satellite product's name and metadata say about its files: the sensor, and the scale and offset."""

import functools
import re
from pathlib import Path

from ..common.errors import InputError
from .spectrum import simplify_band

Units = tuple[float, float]  # the scale and the offset: a stored value times one, plus the other, is the real value

# T33TWM_20240601T100031_B02_10m, LC08_..._SR_B4, LE07_..._B6_VCID_1, LT05_..._sr_band3, HLS.S30...B8A, B04
BAND_FILE = re.compile(
    r'(?:(?P<scene>.*?)(?:_(?:SR|ST|TOA))?[_.\-])?B(?:AND)?(?P<band>\d{1,2}A?(?:_VCID_\d)?)(?:_\d{2}m)?', re.IGNORECASE
)
_PRODUCT_NAMES = {
    'sentinel2': r'S2[A-D]_|T\d\d[A-Z]{3}_\d{4}|HLS\.S30',
    'landsat8': r'L[COT]0[89]_|L[COT][89]\d{13}|HLS\.L30',
    'landsat7': r'L(?:T0[45]|E07)_|L(?:T[45]|E7)\d{13}',
}
_LANDSAT_LEVEL_2 = re.compile(r'L[COTE]0[4-9]_L2S[PR]_\d{6}_\d{8}_\d{8}_02_\w\w_(S[RT])_B\d+', re.IGNORECASE)
_LANDSAT_UNITS = {'SR': (2.75e-5, -0.2), 'ST': (0.00341802, 149.0)}  # of Collection 2: reflectance, and kelvin
_SENTINEL_METADATA = ('MTD_MSIL2A.xml', 'MTD_MSIL1C.xml')
_SENTINEL_BANDS = ('b1', 'b2', 'b3', 'b4', 'b5', 'b6', 'b7', 'b8', 'b8a', 'b9', 'b10', 'b11', 'b12')  # by band_id
_SENTINEL_BASELINE = re.compile(r'S2[A-D]_MSIL(?:1C|2A)_\d{8}T\d{6}_N(0\d{3})_')
_FIRST_OFFSET_BASELINE, _SENTINEL_OFFSET, _SENTINEL_QUANTIFICATION = 400, -1000, 10_000
_MAX_DEPTH = 5  # folders from a band's file up to its product's, as in X.SAFE/GRANULE/L2A_X/IMG_DATA/R10m
_MAX_METADATA_BYTES = 16 << 20


def _list_product_folders(path: Path) -> list[Path]:
    """Return a file's folder, and those above it up to the product's if they are in Sentinel-2's layout."""
    folders = list(path.absolute().parents[:_MAX_DEPTH])
    return folders if any(folder.name in ('GRANULE', 'IMG_DATA') for folder in folders) else folders[:2]


def find_sensor(path: Path) -> str | None:
    """Return the sensor that the name of a file, or else of its product's folder, gives."""
    for name in (path.name, *(folder.name for folder in _list_product_folders(path))):
        for sensor, pattern in _PRODUCT_NAMES.items():
            if re.search(rf'(?<![a-z0-9])(?:{pattern})', name, re.IGNORECASE):
                return sensor
    return None


def _units_of_baseline(baseline: int) -> Units:
    offset = _SENTINEL_OFFSET if baseline >= _FIRST_OFFSET_BASELINE else 0
    return 1 / _SENTINEL_QUANTIFICATION, offset / _SENTINEL_QUANTIFICATION


@functools.lru_cache(64)
def _read_sentinel_metadata(path: Path, modified: int) -> dict[str, Units]:
    """Return each band's units. ``modified`` keeps a changed file from being served from the cache."""
    with path.open('rb') as file:
        text = file.read(_MAX_METADATA_BYTES).decode('utf-8', 'replace')
    baseline = re.search(r'<PROCESSING_BASELINE>\s*(\d\d)\.(\d\d)', text)
    quantification = re.search(r'<(?:BOA_|L2A_BOA_)?QUANTIFICATION_VALUE[^>]*>([^<]*)<', text)
    offsets = re.findall(r'<(?:BOA|RADIO)_ADD_OFFSET\s+band_id=["\'](\d+)["\'][^>]*>([^<]*)<', text)
    if not offsets:
        return dict.fromkeys(_SENTINEL_BANDS, _units_of_baseline(int(baseline[1] + baseline[2]))) if baseline else {}
    try:
        divisor = float(quantification[1]) if quantification else _SENTINEL_QUANTIFICATION
        return {_SENTINEL_BANDS[int(index)]: (1 / divisor, float(offset) / divisor) for index, offset in offsets}
    except (ValueError, IndexError, ZeroDivisionError):
        raise InputError(f'{path} has an offset or a scale that is not valid. Download the product again.') from None


def find_product_units(path: Path) -> Units | None:
    """Return the scale and offset of one band's file, from Sentinel-2's metadata or the product's name."""
    if landsat := _LANDSAT_LEVEL_2.fullmatch(path.stem):
        return _LANDSAT_UNITS[landsat[1].upper()]
    if not (match := BAND_FILE.fullmatch(path.stem)) or find_sensor(path) not in (None, 'sentinel2'):
        return None
    folders, band = _list_product_folders(path), simplify_band(f'B{match["band"]}')
    for metadata in (folder / name for folder in folders for name in _SENTINEL_METADATA):
        if metadata.is_file() and (units := _read_sentinel_metadata(metadata, metadata.stat().st_mtime_ns).get(band)):
            return units
    baselines = (_SENTINEL_BASELINE.search(name) for name in (path.name, *(folder.name for folder in folders)))
    return next((_units_of_baseline(int(baseline[1])) for baseline in baselines if baseline), None)
