"""The hooks of ``make docs``: they give the site the repository's layout, and generate the references."""

import argparse
import importlib
import os
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r'(?<=\]\()(?!\w+:)[^)#\s]+')


def _list_folder(folder: Path) -> str:
    """Return a page for a folder of configs that has no README."""
    names = sorted(path.relative_to(folder).as_posix() for path in folder.rglob('*.py'))
    return '\n'.join([f'# `{folder.relative_to(ROOT).as_posix()}`\n', *(f'- [`{name}`]({name})' for name in names)])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Publish the README, the manual and whatever they link to, each at its path in the repository."""
    found, waiting = dict[str, File](), [ROOT / 'README.md', *(ROOT / 'docs').glob('*.*')]
    while waiting:
        target = Path(os.path.normpath(waiting.pop()))
        path = target / 'README.md' if target.is_dir() else target
        if (name := path.relative_to(ROOT).as_posix()) in found or not target.exists():
            continue
        found[name] = File(name, str(ROOT), config.site_dir, use_directory_urls=False)
        if not path.exists():
            found[name].content_string, found[name].inclusion = _list_folder(target), InclusionLevel.NOT_IN_NAV
        if path.suffix == '.md':
            waiting += [path.parent / link for link in _LINK.findall(found[name].content_string)]
    return Files([*(file for file in files if file.src_dir != config.docs_dir), *found.values()])


def _format_argument(action: argparse.Action) -> str:
    """Return the row of one argument, in HTML, where a help text needs no other escapes."""
    formatter = argparse.HelpFormatter('mmrs')
    name, text = formatter._format_action_invocation(action), formatter._expand_help(action) if action.help else ''
    text = re.sub('`([^`]+)`', r'<code>\1</code>', escape(text))
    return f'<tr><td><code>{escape(name)}</code></td><td>{text}</td></tr>'


def format_commands(parser: argparse.ArgumentParser, level: int = 2) -> Iterator[str]:
    """Yield a section for each command and subcommand, with its arguments by group."""
    for choice in (each for each in parser._actions if isinstance(each, argparse._SubParsersAction)):
        helps = {each.dest: each.help for each in choice._choices_actions}
        for name, command in choice.choices.items():
            yield from (f'{"#" * level} {command.prog}', command.description or helps.get(name) or '')
            for number, group in enumerate(command._action_groups):
                hidden = argparse._HelpAction, argparse._SubParsersAction
                actions = [each for each in group._group_actions if not isinstance(each, hidden)]
                if rows := [_format_argument(each) for each in actions if each.help != argparse.SUPPRESS]:
                    title = ('Argument', 'Flag', f'Flags: {group.title}')[min(number, 2)]
                    yield f'<table><tr><th>{escape(title)}</th><th>Meaning</th></tr>{"".join(rows)}</table>'
            yield from format_commands(command, level + 1)


def _format_package(marker: re.Match[str]) -> str:
    """Return mkdocstrings' directive for each name in a package's ``__all__``, of which some are imported lazily."""
    package = importlib.import_module(marker[1])
    paths = (f'{getattr(package, name).__module__}.{name}' for name in sorted(package.__all__))
    return '\n'.join(f'::: {path}\n    options: {{members: false}}' for path in paths)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point the links to folders at their READMEs, and fill in the references."""
    path = ROOT / page.file.src_uri
    markdown = _LINK.sub(lambda link: link[0].rstrip('/') + '/README.md' * (path.parent / link[0]).is_dir(), markdown)
    if '<!-- commands -->' in markdown:
        from mmrs.cli import build_parser

        markdown = markdown.replace('<!-- commands -->', '\n\n'.join(format_commands(build_parser())))
    return re.sub(r'<!-- api (\S+) -->', _format_package, markdown)


class Docstrings(griffe.Extension):
    """Rewrites Sphinx's roles and example sections, which the docstrings use as mmseg's do, for Markdown."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r':(func|meth|class|mod|attr):(?=`)', '', obj.docstring.value)
            obj.docstring.value = re.sub(r'^Example:$', 'Examples:', text, flags=re.MULTILINE).replace('::\n', ':\n')
