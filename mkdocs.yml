site_name: tppkernels
site_description: Fused PyTorch kernels and thin models for event sequences
use_directory_urls: false # so that site/index.html works without a server
exclude_docs: |
  *.py
  *.pyc
not_in_nav: |
  /results/*

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [site.css]
hooks: [docs/root_pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/purchase-log.md
      - tutorials/layers.md
      - tutorials/new-model.md
  - Forecasting:
      - questions.md
      - totals.md
      - commands.md
      - data.md
      - warnings.md
      - observation.md
      - time.md
      - pace.md
      - runs.md
  - Models:
      - models.md
      - baselines.md
      - hawkes.md
      - tuning.md
      - metrics.md
      - easytpp.md
  - Kernels:
      - drop-in.md
      - ops.md
      - attention.md
      - backends.md
      - gpu.md
      - gpu-graphs.md
  - Figures:
      - speed.md
      - accuracy.md
      - Full results: results/README.md
  - API reference:
      - api/index.md
      - api/jobs.md
      - api/layers.md
      - api/attention.md
      - api/sequences.md
      - api/diagnostics.md
      - api/building-blocks.md
      - api/series.md
  - Project:
      - architecture.md
      - contributing.md
      - bench-gpu.md
      - changelog.md
