"""Score a checkpoint on whole scenes, and write metrics.json and report.html."""

import argparse

from ..common.errors import InputError
from .arguments import add_config, add_overwrite, add_run_arguments, add_tta, load_run_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument('checkpoint', help='a checkpoint file or URL')
    parser.add_argument('--split', help="the split to score, such as val or test (default: the config's)")
    parser.add_argument('--out', help='write each prediction to this folder as a PNG')
    add_tta(parser)
    parser.add_argument('--show', action='store_true', help='show each prediction in a window')
    parser.add_argument('--show-dir', help='draw each scene with its labels and prediction into this folder')
    parser.add_argument('--wait-time', type=float, default=2, help='how many seconds --show displays each picture')
    add_overwrite(parser)
    add_run_arguments(parser, default_precision_text='fp32')
    parser.set_defaults(memory_advice='Try --precision bf16 or fp16, or a smaller --crop-size, or remove --tta.')


def run(args: argparse.Namespace) -> None:
    config = load_run_config(args)
    from ..common.config import nested_dicts
    from ..datasets.wrappers import is_scene_config
    from ..engine.launch import run_stage
    from ..experiments.compare.costs import record_costs

    config.load_from = args.checkpoint
    # The innermost datasets, within any ConcatDataset or other wrapper.
    parts = nested_dicts(config.get('test_dataloader', {}).get('dataset'))
    datasets = [
        part for part in parts if {'pipeline', 'data_root'} & set(part) and not {'dataset', 'datasets'} & set(part)
    ]
    for dataset in datasets if args.split else ():
        if not is_scene_config(dataset):
            raise InputError(f"--split needs one of mmrs's scene datasets, which {config.filename} does not use.")
        dataset['split'] = args.split
    for metric in nested_dicts(config.get('test_evaluator')):
        if args.out:
            metric['output_dir'] = args.out
        if args.overwrite and metric.get('type') == 'SceneMetric':
            metric['overwrite'] = True
    if args.show or args.show_dir:
        visualization = {'draw': True, 'show': args.show, 'wait_time': args.wait_time}
        config.merge_from_dict({'default_hooks.visualization': visualization})
        if args.show_dir and config.default_hooks.visualization.get('type') == 'SceneVisualizationHook':
            config.default_hooks.visualization.out_dir = args.show_dir
        elif args.show_dir:
            config.visualizer.save_dir = args.show_dir
    if args.tta:
        if 'tta_model' not in config or 'tta_pipeline' not in config:
            raise InputError(f'--tta needs tta_model and tta_pipeline, which {config.filename} lacks.')
        for dataset in datasets:
            dataset['pipeline'] = config.tta_pipeline
        config.model = {**config.tta_model, 'module': config.model}
        if args.tta == 'all':
            config.model.symmetries = 'all'
    run_stage(config, 'test', args.trust_checkpoint)
    record_costs(config)
