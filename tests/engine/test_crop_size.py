"""Every copy of the crop size follows --crop-size."""

import pytest
from mmengine.config import Config

from mmrs.common.config import set_crop_size
from mmrs.engine.hooks import precise_bn


def stock_config(size, pipeline):
    hook = {'type': 'MyHook', 'pipeline': [{'type': 'LoadRandomWindow', 'crop_size': size}]}
    return Config(
        {
            'crop_size': size,
            'train_pipeline': pipeline,
            'train_dataloader': {'dataset': {'pipeline': pipeline}},
            'model': {'data_preprocessor': {'size': size}, 'backbone': {'img_size': (512, 512)}, 'test_cfg': None},
            'custom_hooks': [hook],
            'default_hooks': {'mine': hook},
        }
    )


@pytest.mark.parametrize(
    'make_pipeline',
    [
        lambda size: [
            {'type': 'Resize', 'scale': (512, 512)},
            {'type': 'RandomCrop', 'crop_size': size},
            {'type': 'Pad', 'size': size},
        ],
        lambda size: [{'type': 'Resize', 'scale': size}],
    ],
)
def test_hooks_and_mmsegs_transforms_follow(make_pipeline):
    config, expected = (stock_config(size, make_pipeline(size)) for size in ((512, 512), (64, 64)))
    set_crop_size(config, 64)
    assert config.to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    ('flags', 'side'),
    [(['--crop-size', 24], 24), ([], 16)],
    ids=['the flag sets its crop', 'its own crop is not padded'],
)
def test_precise_bn_sees_no_padding(cli, tiny, tmp_path, monkeypatch, flags, side):
    seen = []

    def record(model, batches):
        seen.extend(model.data_preprocessor(next(batches), True)['data_samples'])

    monkeypatch.setattr(precise_bn, 'update_bn', record)
    pipeline = [{'type': 'LoadRandomWindow', 'crop_size': 16}, {'type': 'PackSegInputs'}]
    (tmp_path / 'plan.py').write_text(
        f'_base_ = {str(tiny.config)!r}\nval_cfg = val_dataloader = val_evaluator = None\n'
        f"custom_hooks = [dict(type='SettleNormsHook', pipeline={pipeline})]\ndefault_hooks = dict(curves=None)"
    )
    cli('train', tmp_path / 'plan.py', '--work-dir', tmp_path / 'work', '--max-iters', 1, *flags)
    assert {(sample.img_shape, sample.gt_sem_seg.shape) for sample in seen} == {((side, side), (side, side))}
