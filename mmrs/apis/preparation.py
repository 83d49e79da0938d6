"""Preparing a user's images and labels for training."""

from collections.abc import Sequence
from pathlib import Path

from ..common.files import PathLike
from ..common.locks import lock_folder
from ..common.public import public
from ..prepare.folder import plan_folder
from ..prepare.options import FolderOptions
from ..prepare.pipeline import prepare_and_report
from ..prepare.report.overview import check_overview_path
from .results import DatasetPath


@public
def prepare_dataset(
    images: PathLike | Sequence[PathLike],
    labels: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    bands: Sequence[int] | None = None,
    stack: bool | None = None,
    extra_bands: PathLike | Sequence[PathLike] = (),
    nodata: float | str | None = None,
    exif: bool = True,
    classes: PathLike | None = None,
    encoding: str | None = None,
    ignore: str | int | Sequence[str | int] = (),
    label_field: str | None = None,
    layer: str | Sequence[str] = (),
    line_width: float | None = None,
    area: PathLike | None = None,
    uncovered: str = 'background',
    objects: str | int | Sequence[str | int] = (),
    val_fraction: float = 0.2,
    test_fraction: float = 0,
    seed: int = 0,
    workers: int | None = None,
    overwrite: bool = False,
) -> DatasetPath:
    """Check, split and convert images and their labels, as ``mmrs prepare folder`` does.

    Repeating the call resumes an interrupted one, and leaves a finished dataset as it is.

    Args:
        images: Files or folders of imagery.
        labels: Files or folders of masks, vector files, CSV, or COCO, Label Studio, LabelMe or YOLO files.
        out: The folder to write.
        bands: The bands to keep, counted from 1. The default is all but a satellite's thermal bands.
        stack: Stack single-band files into one scene. By default, only files with Sentinel-2 or Landsat names are.
        extra_bands: Files or folders of extra bands on any grid, such as a height model.
        nodata: The value of missing pixels. By default undeclared nodata is detected; 'none' turns that off.
        exif: Rotate photos by their EXIF orientation.
        classes: A file of class names, values and colours. By default they are inferred from the labels.
        encoding: The code page of a class file or shapefile that is not Unicode.
        ignore: Label values, colours or names that are not a class.
        label_field: The attribute of the vector labels that holds the class.
        layer: The layers to read from a vector file that has several.
        line_width: The width of lines and the diameter of points, in metres.
        area: A vector file of polygons inside which the labels are complete.
        uncovered: The label of pixels that no shape covers: 'background' or 'ignore'.
        objects: The classes whose shapes are separate objects, to be kept apart and counted.
        val_fraction: The fraction of the data for the val split.
        test_fraction: The fraction of the data for the test split.
        seed: The seed of the split.
        workers: How many scenes to convert at once. The default is one per core.
        overwrite: Replace another dataset in ``out``.

    Returns:
        ``out``, as a path that shows the dataset's overview in a notebook.

    Raises:
        InputError: If the images or labels cannot be used, or ``out`` holds another dataset.

    Example:
        >>> import mmrs
        >>> data = mmrs.prepare_dataset('images', 'masks', 'data')
        Found 6 scenes...
        >>> (data / 'overview.html').is_file()
        True
    """
    options, folder = FolderOptions.from_arguments({**locals(), 'out': Path(out)}), Path(out)
    with lock_folder(folder):
        check_overview_path(folder, overwrite)
        prepare_and_report(plan_folder(options), folder, workers, overwrite)
    return DatasetPath(folder)
