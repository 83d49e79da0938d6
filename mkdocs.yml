site_name: mmrs
site_description: Segmentation of aerial and satellite imagery, as an extension of mmsegmentation
use_directory_urls: false  # so that site/index.html also opens from disk
hooks: [tools/docs_site.py]
extra_css: [docs/site.css]
watch: [README.md, CONTRIBUTING.md, configs, examples, mmrs]

theme:
  name: material
  font: false  # nothing is fetched from another host
  palette: {primary: blue grey, accent: teal}
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight, toc.integrate]

validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/docs_site.py:Docstrings]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# The site has the repository's layout, so that the same links work in both.
nav:
  - Home: README.md
  - Tutorials:
      - For the analyst: docs/tutorial-analyst.md
      - For the researcher: docs/tutorial-researcher.md
      - In a notebook: docs/python-api.md
  - Setting up:
      - docs/install.md
      - docs/devices.md
  - Mapping:
      - docs/own-data.md
      - docs/labels.md
      - docs/fit.md
      - docs/objects.md
      - docs/prediction.md
      - docs/accuracy.md
      - docs/sharing.md
      - docs/engines.md
  - Research:
      - docs/datasets.md
      - docs/training.md
      - docs/pretrained.md
      - docs/scoring.md
      - docs/comparing.md
      - docs/reproducing.md
      - docs/activation-maps.md
      - docs/plugins.md
      - docs/projects.md
      - examples/own_head/README.md
      - docs/mmseg.md
  - The networks:
      - configs/sudnet/README.md
      - configs/stunet/README.md
      - configs/scsm/README.md
      - configs/egunet/README.md
      - configs/ssdt/README.md
  - Reference:
      - docs/commands.md
      - docs/api.md
      - docs/matching.md
      - docs/reruns.md
      - docs/checkpoints.md
      - docs/benchmarks.md
      - CONTRIBUTING.md
