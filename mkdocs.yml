site_name: pymc-acss
theme: readthedocs
exclude_docs: |
  refresh.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - check.md
      - impact.md
      - next_model.md
      - dependence.md
      - test.md
      - diagnostics.md
      - posterior.md
      - hierarchical.md
      - libraries.md
      - independence.md
      - selection.md
      - intervals.md
      - calibration.md
  - Method:
      - method.md
      - validation.md
      - performance.md
  - Reference:
      - models.md
      - glossary.md
      - api.md
      - contributing.md
