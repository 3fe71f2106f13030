site_name: torch-gnr
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Coming from Adam: from-adam.md
  - Coming from L-BFGS: from-lbfgs.md
  - Fitting and physics: fitting.md
  - Frameworks and several machines: frameworks.md
  - GPUs and compiling: gpus.md
  - When training disappoints: training.md
  - Troubleshooting: troubleshooting.md
  - Upgrading: upgrading.md
  - Options: options.md
  - API reference: api.md
  - The method: method.md
  - Benchmarks: benchmarks.md
  - The paper's experiments: experiments.md
  - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_missing_types: false
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
