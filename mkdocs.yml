site_name: altjax
theme: readthedocs
nav:
  - index.md
  - fitting.md
  - files.md
  - saving.md
  - planning.md
  - causes.md
  - degradation.md
  - acceptance.md
  - own-model.md
  - sweeps.md
  - pipelines.md
  - methods.md
  - limits.md
  - coming-from.md
  - papers.md
  - performance.md
  - api.md
  - reference.md
  - layers.md
hooks: [docs/reference_page.py]
exclude_docs: |
  *.py
  __pycache__
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            heading_level: 3
            # The fields of a @pytree record are its arguments, which the parser cannot see.
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]
