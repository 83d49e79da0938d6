"""A program: ``quantise.py FOLDER`` turns its model.xml into int8.xml and int8.bin, with the ranges of windows.npy."""

import sys
from pathlib import Path


def main(folder: Path) -> None:
    # Without the first, OpenVINO and NNCF send no reports to their maker. Without the second, NNCF starts faster.
    sys.modules.update(openvino_telemetry=None, torch=None)  # type: ignore[call-overload]
    import nncf
    import numpy as np
    import openvino

    windows = np.load(folder / 'windows.npy')
    model = openvino.Core().read_model(folder / 'model.xml')
    samples = nncf.Dataset([window[None] for window in windows])
    quantised = nncf.quantize(model, samples, preset=nncf.QuantizationPreset.MIXED, subset_size=len(windows))
    openvino.save_model(quantised, folder / 'int8.xml', compress_to_fp16=False)


if __name__ == '__main__':
    main(Path(sys.argv[1]))
