"""Finding the flags that a message advises, and those that a command takes."""

import argparse
import functools
import re

from mmrs.cli import build_parser
from mmrs.common.advice import FLAG

_OTHER_PROGRAM = re.compile(r'\b(?:pip|sbatch|gsutil|gcloud|aws)\b|#SBATCH')


def _list_flags(parser, name):
    subcommands = [action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    yield name, {flag for action in parser._actions for flag in action.option_strings}
    for word, command in subcommands[0].items() if subcommands else ():
        yield from _list_flags(command, f'{name} {word}'.strip())


@functools.cache
def flags_by_command():
    """Keyed as 'train' and 'prepare folder'. Plain 'prepare' has the flags of 'prepare folder'."""
    found = dict(_list_flags(build_parser(), ''))
    return {**found, 'prepare': found['prepare folder']}


def find_wrong_flags(text, commands):
    """Return the flags in a text that one of the commands lacks. After another command's name, that one counts."""
    known, wrong = flags_by_command(), set()
    names = '|'.join(sorted(filter(None, known), key=len, reverse=True))
    for sentence in re.split(r'(?<=[.;])\s+(?=[A-Z])|\n', text):
        for match in FLAG.finditer(sentence):
            named = re.findall(rf'\bmmrs ({names})\b', sentence[: match.start()])[-1:]
            named = named or re.findall(rf'^ of `mmrs ({names})`', sentence[match.end() :])
            if not _OTHER_PROGRAM.search(sentence[: match.start()]):
                wrong |= {(command, match[0]) for command in named or commands if match[0] not in known[command]}
    return wrong


def assert_takes_advised_flags(words, printed):
    """Check the errors and warnings that a command has printed."""
    command = ' '.join(words[:2]) if words[0] == 'prepare' else words[0]
    messages = re.findall(r'(?:^error: |^warning: | - WARNING - ).*(?:\n  .*)*', printed, re.MULTILINE)
    wrong = {pair for pair in find_wrong_flags('\n'.join(messages), [command]) if pair[1] not in ' '.join(words)}
    assert not wrong, printed
