site_name: torchcps
site_description: Ground states, quenches, spectra and thermal states of quantum lattice models
strict: true
use_directory_urls: false
hooks: [tools/manual.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
extra_css: [manual.css]

theme:
  name: material
  font: false # so that no page asks the network
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search:
      separator: '[\s\-_.,:=()"`]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
            docstring_section_style: list
            heading_level: 1
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/ground-state.md
      - tutorials/quench.md
      - tutorials/hubbard.md
      - tutorials/cylinder.md
      - tutorials/pulser.md
      - tutorials/disorder.md
      - tutorials/plane.md
      - tutorials/pulse.md
  - How to:
      - how-to/from-tenpy.md
      - how-to/lattices.md
      - how-to/finite.md
      - how-to/fermions.md
      - how-to/symmetries.md
      - how-to/plane.md
      - how-to/spectra.md
      - how-to/thermal.md
      - how-to/gradients.md
      - how-to/ramp.md
      - how-to/learning.md
      - how-to/scans.md
      - how-to/long-runs.md
  - Method:
      - method/accuracy.md
      - method/speed.md
      - method/shapes.md
      - method/algorithms.md
      - method/plane.md
      - method/paper.md
  - Reference: # tools/manual.py adds an entry for each public name and each command
      - reference/overview.md
      - reference/files.md
      - reference/operators.md
      - reference/models.md
      - reference/glossary.md
  - Contributing: contributing.md
