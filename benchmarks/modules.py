"""Our Swin blocks against mmseg's, and our deformable convolution against mmcv's CPU op (openmmlab stack)."""

from collections.abc import Callable

import torch
from mmseg.models.backbones.swin import SwinBlockSequence

from mmrs.inference.backends.fusion import fuse_for_inference
from mmrs.models.layers.swin import swin_blocks
from mmrs.models.pretrained.convert import convert_swin
from mmrs.ops.deform_conv import mmcv_op, modulated_deform_conv2d

from .measuring import median_times, print_hardware, print_header, print_row

_SWIN_T = ((96, 3, 2), (192, 6, 2), (384, 12, 6), (768, 24, 2))  # width, heads and depth of each stage


def _compare(title: str, stock: Callable[[], object], ours: Callable[[], object], repeats: int) -> tuple[float, float]:
    stock_seconds, our_seconds = median_times([stock, ours], repeats)
    print_row(
        title, f'{stock_seconds * 1000:.0f} ms', f'{our_seconds * 1000:.0f} ms', f'{stock_seconds / our_seconds:.2f}'
    )
    return stock_seconds, our_seconds


@torch.no_grad()
def compare_swin_stage(channels: int, heads: int, depth: int, side: int) -> tuple[float, float]:
    stock = SwinBlockSequence(channels, heads, 4 * channels, depth).eval()
    ours, tokens = swin_blocks(channels, heads, 7, [0] * depth), torch.randn(1, side, side, channels)
    weights = convert_swin(dict(stock.named_parameters()))
    ours.load_state_dict({name.removeprefix('blocks.'): value for name, value in weights.items()})
    fuse_for_inference(ours)

    def run_stock() -> torch.Tensor:
        return stock(tokens.flatten(1, 2), (side, side))[0]

    torch.testing.assert_close(ours(tokens).flatten(1, 2), run_stock(), atol=1e-4, rtol=1e-4)
    return _compare(f'{depth} Swin blocks, {channels} x {side} x {side}', run_stock, lambda: ours(tokens), 9)


def compare_deform_conv() -> None:
    shapes = (1, 512, 64, 64), (1, 18, 64, 64), (1, 9, 64, 64), (512, 512, 3, 3)
    x, offset, mask, weight = (torch.randn(shape, requires_grad=True) for shape in shapes)

    def forward(backend: str) -> torch.Tensor:
        return modulated_deform_conv2d(x, offset, mask, weight, padding=1, backend=backend)

    with torch.no_grad():
        torch.testing.assert_close(forward('torch'), forward('mmcv'), atol=1e-2, rtol=1e-4)
        _compare('deformable, 512 x 64 x 64, forward', lambda: forward('mmcv'), lambda: forward('torch'), 5)
    _compare(
        'the same, forward and backward',
        lambda: forward('mmcv').sum().backward(),
        lambda: forward('torch').sum().backward(),
        3,
    )


def main() -> None:
    print_hardware()
    print_header('module', 'mmseg or mmcv', 'mmrs', 'speed-up')
    times = [compare_swin_stage(*stage, 128 >> level) for level, stage in enumerate(_SWIN_T)]
    stock_seconds, our_seconds = map(sum, zip(*times, strict=True))
    print_row(
        'all blocks of Swin-T at 512 px',
        f'{stock_seconds * 1000:.0f} ms',
        f'{our_seconds * 1000:.0f} ms',
        f'{stock_seconds / our_seconds:.2f}',
    )
    if mmcv_op():
        compare_deform_conv()
    else:
        print("\nmmcv's ops are not installed, so the deformable convolution was not compared.")


if __name__ == '__main__':
    main()
