"""Sliding-window inference, against blending the whole scene in memory."""

import itertools
import threading

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from mmrs.common.concurrency import background_writer, prefetch
from mmrs.geo.raster import Imagery
from mmrs.inference.tiling.grid import axis_spans, window_profile
from mmrs.inference.tiling.sliding_window import SlidingWindow
from mmrs.inference.tiling.tta import with_tta

from ..helpers import write_raster

sizes = st.tuples(st.integers(1, 60), st.integers(1, 60))
tilings = st.integers(4, 24).flatmap(lambda window: st.tuples(st.just(window), st.integers(0, window - 2)))


def per_pixel(windows):
    return (windows / 40).softmax(1)


def by_context(windows):
    """A network that depends on the whole window and on each pixel's neighbours, so that a misplaced window shows."""
    return (windows / 40 + windows.roll((1, 2), (2, 3)) / 60 + windows.mean((2, 3), keepdim=True).sin()).softmax(1)


def predict_in_strips(folder, image, network, window, overlap, batch=3):
    sliding = SlidingWindow(network, 3, (window, window), (overlap, overlap), (9, 9, 9), torch.device('cpu'), batch)
    with Imagery.open(write_raster(folder / 'scene.tif', image, nodata=0)) as imagery:
        strips = list(sliding.strips(imagery, keep_probabilities=True))
    labels = np.concatenate([strip.labels for strip in strips])
    return labels, np.concatenate([strip.probabilities for strip in strips], 1)


def random_image(size):
    return np.random.default_rng(size).integers(1, 255, (3, *size), np.uint8)


def blend_in_memory(image, window, overlap):
    height, width = image.shape[1:]
    padded = np.pad(image, ((0, 0), (0, max(0, window - height)), (0, max(0, window - width))), 'symmetric')
    total, weights = np.zeros((3, height + window, width + window)), np.zeros((height + window, width + window))
    profile = np.outer(*[window_profile(window, overlap)] * 2)
    for top, left in itertools.product(
        *(range(0, max(length - overlap, 1), window - overlap) for length in (height, width))
    ):
        y, x = min(top, padded.shape[1] - window), min(left, padded.shape[2] - window)
        crop = torch.tensor(padded[None, :, y : y + window, x : x + window]).float()
        output = by_context(crop)[0, :, top - y :, left - x :].numpy()
        rows, columns = output.shape[1:]
        total[:, top : top + rows, left : left + columns] += output * profile[:rows, :columns]
        weights[top : top + rows, left : left + columns] += profile[:rows, :columns]
    return total[:, :height, :width] / weights[:height, :width]


@given(size=sizes, tiling=tilings, batch=st.integers(1, 5), hole=st.integers(0, 40))
@example(size=(1, 1), tiling=(16, 4), batch=1, hole=0)
@example(size=(17, 15), tiling=(16, 4), batch=2, hole=0)
@example(size=(6, 200), tiling=(16, 13), batch=4, hole=30)
def test_streaming_equals_a_blend_in_memory(tmp_path_factory, size, tiling, batch, hole):
    image = random_image(size)
    image[:, :hole, :hole] = 0
    labels, probabilities = predict_in_strips(tmp_path_factory.mktemp('scene'), image, by_context, *tiling, batch)
    valid = image.any(0)
    np.testing.assert_allclose(
        probabilities, np.where(valid, blend_in_memory(np.where(valid, image, 9), *tiling), np.nan), atol=1e-5
    )
    np.testing.assert_array_equal(labels, np.where(valid, probabilities.argmax(0), 255))


@given(size=sizes, tiling=tilings)
def test_a_per_pixel_model_gives_one_map_under_any_tiling(tmp_path_factory, size, tiling):
    image = random_image(size)
    np.testing.assert_array_equal(
        predict_in_strips(tmp_path_factory.mktemp('scene'), image, per_pixel, *tiling)[0], image.argmax(0)
    )


def test_windows_are_placed_as_in_mmseg_and_their_weights_fade_out():
    spans = axis_spans(6000, 512, 128)
    assert [span.offset for span in spans] == [
        min(index * 384, 6000 - 512) for index in range((6000 - 512 + 383) // 384 + 1)
    ]
    fading = spans[3].weights[384:]
    assert fading[0] > 0.999 and fading[-1] < 0.001 and -0.02 < np.diff(fading).min() <= np.diff(fading).max() < 0


def test_windows_of_pure_nodata_are_skipped(tmp_path):
    image, seen = np.zeros((3, 64, 64), np.uint8), []
    image[:, 20:30, 20:30] = 5
    labels, _ = predict_in_strips(
        tmp_path, image, lambda windows: seen.append(len(windows)) or per_pixel(windows), 16, 0
    )
    assert sum(seen) == 1 and np.sum(labels != 255) == 100


@pytest.mark.parametrize(
    ('symmetries', 'transform'), [('flips', lambda x: x.flip(3)), ('all', lambda x: x.rot90(1, (2, 3)))]
)
def test_tta_makes_a_network_symmetric(symmetries, transform):
    network, windows = with_tta(by_context, symmetries, (0.5, 1.0)), torch.rand(2, 3, 8, 12) * 255
    torch.testing.assert_close(network(transform(windows)), transform(network(windows)))
    torch.testing.assert_close(network(windows).sum(1), torch.ones(2, 8, 12))
    torch.testing.assert_close(with_tta(per_pixel, symmetries)(windows), per_pixel(windows))


def test_an_error_in_the_producer_or_the_consumer_ends_the_thread():
    threads = threading.active_count()
    with pytest.raises(ZeroDivisionError), prefetch(1 / number for number in (2, 1, 0)) as items:
        list(items)
    with pytest.raises(ZeroDivisionError), prefetch(number for number in itertools.count()) as items:
        _ = 1 / next(items)
    with pytest.raises(ZeroDivisionError), background_writer(lambda number: 1 / number) as submit:
        list(map(submit, itertools.count()))
    assert threading.active_count() <= threads
