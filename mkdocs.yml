site_name: gevlogit
theme:
  name: material
  font: false
  features: [content.code.copy]
exclude_docs: "figures/*.py"
nav:
  - index.md
  - data.md
  - responses.md
  - surveys.md
  - models.md
  - nonlinear.md
  - results.md
  - effects.md
  - checking.md
  - selection.md
  - selection_likelihood.md
  - treatment_effects.md
  - selection_data.md
  - welfare.md
  - arrays.md
  - formulas.md
  - diagnosing.md
  - performance.md
  - limits.md
  - migrating.md
  - validation.md
  - reference.md
  - contributing.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex
  - pymdownx.highlight
  - pymdownx.superfences
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/2.7.9/MathJax.js?config=TeX-MML-AM_CHTML
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
