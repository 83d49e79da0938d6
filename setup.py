"""What pyproject.toml cannot say: the configs ship inside the package, as ``mmrs/configs``."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=['mmrs*']), 'mmrs.configs'],
    package_dir={'mmrs.configs': 'configs'},
    package_data={'mmrs': ['py.typed'], 'mmrs.configs': ['**/*.py', '**/*.md', '**/*.yaml']},
    include_package_data=False,
)
