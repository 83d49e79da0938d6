"""Train a model."""

import argparse

from ..common.errors import InputError
from .arguments import add_config, add_run_arguments, load_run_config, positive_int

_MEMORY_ADVICE = (
    'Try --amp, --accumulate N or --checkpoint-activations, which leave the hyperparameters unchanged, '
    'or else a smaller --batch-size or --crop-size.'
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        '--resume', action='store_true', help='continue from the newest intact checkpoint in the work folder'
    )
    parser.add_argument(
        '--from-scratch',
        action='store_true',
        help="skip the config's pretrained backbone weights; a checkpoint in load_from is still loaded",
    )
    parser.add_argument(
        '--max-iters', type=positive_int, help='train for this many iterations, with the schedule scaled to match'
    )
    parser.add_argument(
        '--batch-size', type=positive_int, metavar='TOTAL', help='the batch size, summed over all processes'
    )
    parser.add_argument('--amp', action='store_true', help='mixed precision: fp16 on GPUs, bf16 on CPUs')
    parser.add_argument(
        '--accumulate',
        type=positive_int,
        metavar='N',
        help='accumulate gradients over N parts of each batch, to save memory',
    )
    parser.add_argument(
        '--checkpoint-activations', action='store_true', help='recompute blocks in the backward pass, to save memory'
    )
    add_run_arguments(parser, default_precision_text='tf32 on a GPU that has it, else fp32')
    parser.set_defaults(memory_advice=_MEMORY_ADVICE)


def run(args: argparse.Namespace) -> None:
    if args.amp and args.precision in ('fp32', 'tf32'):
        raise InputError(f'--amp (mixed precision) conflicts with --precision {args.precision}. Remove one of them.')
    config = load_run_config(args)
    from ..common.config import drop_pretrained, set_max_iters
    from ..engine.launch import run_stage

    config.resume = args.resume or config.get('resume', False)
    if args.from_scratch:
        drop_pretrained(config)
    if args.max_iters and 'max_epochs' in config.train_cfg:
        raise InputError(
            f'--max-iters needs a config that counts iterations, and {config.filename} counts epochs. Shorten it with '
            '--cfg-options train_cfg.max_epochs=N, or its epochs with train_dataloader.num_batch_per_epoch=N.'
        )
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
