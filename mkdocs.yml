site_name: torch_ct
site_description: Worst-group and constrained training for PyTorch, with a certificate of optimality
use_directory_urls: false  # so that the pages also open from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/site/repository_pages.py, docs/site/reference_links.py]
exclude_docs: |
  /site/*.py
  __pycache__
not_in_nav: |
  /examples/
  /LICENSE.md
  /CITATION.cff.md
watch: [README.md, CHANGELOG.md, examples, torch_ct]

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
extra_css: [site/style.css]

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
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # Several arguments may share an entry. tests/test_docstrings.py checks their names.
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Start:
      - Overview: index.md
      - choosing.md
      - glossary.md
  - Tutorials:
      - tutorials/whole-network.md
      - tutorials/pretrained.md
      - tutorials/table.md
  - Guides to certifiers:
      - training.md
      - constraints.md
      - kinks.md
      - monitoring.md
      - scaling.md
  - Guides to networks:
      - The training loop: mini-batches.md
      - last-layer.md
      - Readout: readout.md
  - Guides to heads:
      - features.md
      - tuning.md
      - hidden-groups.md
      - limits.md
      - evaluation.md
      - scikit-learn.md
  - Reference:
      - reference/api.md
      - reference/guarantees.md
      - reference/method.md
      - reference/troubleshooting.md
  - Measurements:
      - measurements/accuracy.md
      - measurements/loop.md
      - measurements/hidden-groups.md
      - measurements/limits.md
      - measurements/soundness.md
      - measurements/speed.md
      - measurements/kinks.md
      - measurements/scale.md
      - measurements/networks.md
      - measurements/paper.md
  - The project:
      - contributing.md
      - CHANGELOG.md
