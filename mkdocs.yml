site_name: pydra-difusion
site_description: Self-supervised denoising of diffusion MRI
strict: true
docs_dir: build/manual # which manual/pages.py writes

validation:
  not_found: warn
  anchors: warn

theme:
  font: false # the site asks nothing of the network
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: lucide/sun, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: lucide/moon, name: Switch to light mode }

# With the plugin "offline", these let the site work from a folder, with no server.
extra:
  homepage: index.html
  polyfills: [iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - offline

nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorial.md
  - How to:
      - usage.md
      - complex.md
      - joining.md
      - report.md
      - statistics.md
      - study.md
      - pipelines.md
      - formats.md
      - pydra.md
      - nipype.md
  - In depth:
      - inputs.md
      - evaluation.md
      - bids.md
      - clusters.md
      - gpu.md
      - method.md
      - noise.md
      - weights.md
      - denoisers.md
      - benchmarks.md
      - glossary.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - reference/tasks.md
      - reference/nodes.md
  - Project:
      - Changelog: changelog.md
      - data.md
      - development.md
      - Contributing: contributing.md
