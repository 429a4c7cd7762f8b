site_name: invariant-gp
nav:
  - index.md
  - toolkit.md
  - models.md
  - images.md
  - tables.md
  - botorch.md
  - optimization.md
  - crystals.md
  - formulas.md
  - systems.md
  - clusters.md
  - structures.md
  - landscapes.md
  - codes.md
  - bands.md
  - commands.md
  - files.md
  - conventions.md
  - method.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            heading_level: 3
            docstring_options:
              warn_unknown_params: false
