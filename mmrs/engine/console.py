"""What a run shows in the terminal. Its log file gets everything."""

import logging

_CHATTER = (
    '"FileClient" will be deprecated',
    '"HardDiskBackend" is the alias',
    '\n------',  # the environment
    'Config:\n',
    'Distributed training is not used',
    'Exp name:',
    'Failed to search registry with scope',
    'Gradient accumulative may slightly',
    'Hooks will be executed',
    'paramwise_options',
    'The prefix is not set in metric',
)


def terminal_handlers(logger: logging.Logger) -> list[logging.StreamHandler]:
    streams = [handler for handler in logger.handlers if isinstance(handler, logging.StreamHandler)]
    return [handler for handler in streams if not isinstance(handler, logging.FileHandler)]


def quieten(logger: logging.Logger) -> None:
    for handler in terminal_handlers(logger):
        handler.addFilter(lambda record: not str(record.msg).startswith(_CHATTER))
