"""What pyproject.toml cannot say: the configs ship inside the package, as ``mmrs/configs``."""

import shutil
from pathlib import Path

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py


class BuildWithModelIndex(build_py):
    """The usual build, plus ``mmrs/.mim``, where mim looks for a package's model index and configs."""

    def run(self) -> None:
        """Build the package, and copy the index and the configs that it lists."""
        super().run()
        if not self.editable_mode:  # in a checkout, mim finds them beside the package
            package = Path(self.build_lib, 'mmrs')
            shutil.copytree(package / 'configs', package / '.mim' / 'configs', dirs_exist_ok=True)
            shutil.copyfile('model-index.yml', package / '.mim' / 'model-index.yml')


setup(
    packages=[*find_packages(include=['mmrs*']), 'mmrs.configs'],
    package_dir={'mmrs.configs': 'configs'},
    package_data={'mmrs': ['py.typed'], 'mmrs.configs': ['**/*.py', '**/*.md', '**/*.yaml', '**/*.bib']},
    include_package_data=False,
    cmdclass={'build_py': BuildWithModelIndex},
)
