site_name: bayescal
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - calibrating.md
  - raw-data.md
  - sky-solver.md
  - smoothing.md
  - method.md
  - configuration.md
  - plugins.md
  - model-selection.md
  - diagnostics.md
  - night.md
  - simulation.md
  - formats.md
  - validation.md
  - paper.md
  - performance.md
  - architecture.md
  - api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
