site_name: altjax
theme: readthedocs
nav:
  - index.md
  - fitting.md
  - planning.md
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
  - layers.md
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
            filters: ["!^_"]
