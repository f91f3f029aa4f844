site_name: pydra-difusion
site_description: Self-supervised denoising of diffusion MRI
strict: true
use_directory_urls: false # so that the built site opens from a folder, with no server
exclude_docs: requirements.txt
hooks: [manual/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site asks nothing of the network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorial.md
  - How to:
      - usage.md
      - complex.md
      - report.md
      - study.md
      - formats.md
      - pydra.md
      - nipype.md
  - In depth:
      - inputs.md
      - evaluation.md
      - bids.md
      - clusters.md
      - method.md
      - noise.md
      - weights.md
      - denoisers.md
      - benchmarks.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - reference/tasks.md
      - reference/nodes.md
  - Project:
      - data.md
      - development.md
      - Contributing: contributing.md
