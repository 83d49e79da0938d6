"""Train a model."""

import argparse

from ..common.errors import InputError
from .arguments import add_config, add_run_arguments, positive, run_config

_MEMORY_ADVICE = (
    'These keep the recipe and need less: --amp, --accumulate N and --checkpoint-activations. '
    'These change it: a smaller --batch-size or --crop-size.'
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        '--resume', action='store_true', help='continue from the newest whole checkpoint in the work folder'
    )
    parser.add_argument('--from-scratch', action='store_true', help='load no pretrained weights')
    parser.add_argument('--max-iters', type=positive, help='train this long, with the schedule stretched to match')
    parser.add_argument('--batch-size', type=positive, metavar='TOTAL', help='the batch over all processes together')
    parser.add_argument('--amp', action='store_true', help='mixed precision: fp16 on GPUs, bf16 on CPUs')
    parser.add_argument(
        '--accumulate', type=positive, metavar='N', help='split each batch into N parts, to save memory'
    )
    parser.add_argument(
        '--checkpoint-activations', action='store_true', help='recompute blocks in the backward pass, to save memory'
    )
    add_run_arguments(parser, default_precision='tf32 on a card that has it, else fp32')
    parser.set_defaults(memory_advice=_MEMORY_ADVICE)


def run(args: argparse.Namespace) -> None:
    if args.amp and args.precision in ('fp32', 'tf32'):
        raise InputError(f'--amp asks for 16 bits, and --precision {args.precision} for 32. Leave one out.')
    config = run_config(args)
    from ..common.config import drop_pretrained, set_max_iters
    from ..engine.launch import run_stage

    config.resume = args.resume or config.get('resume', False)
    if args.from_scratch:
        drop_pretrained(config)
    if args.max_iters:
        set_max_iters(config, args.max_iters)
    if args.amp and config.optim_wrapper.get('type', 'OptimWrapper') == 'OptimWrapper':
        config.optim_wrapper.update(type='AmpOptimWrapper', loss_scale='dynamic')
    if args.batch_size:
        config.total_batch_size = args.batch_size
    if args.accumulate:
        config.train_cfg.accumulate = args.accumulate
    if args.checkpoint_activations:
        config.checkpoint_activations = True
    run_stage(config, 'train', args.trust_checkpoint)
