site_name: hedging
docs_dir: ../build/pages
site_dir: ../build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [docs/site.css]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_source: false
            merge_init_into_class: true
            show_root_toc_entry: false
            show_if_no_docstring: false
            filters: ["!^_"]
nav:
  - Start: README.md
  - Guide:
      - docs/dynamic-risk.md
      - docs/contracts.md
      - docs/your-data.md
      - docs/todays-hedge.md
      - docs/option-markets.md
      - docs/python.md
      - docs/extending.md
      - docs/sweeps.md
  - Evidence:
      - docs/results.md
      - docs/method.md
      - docs/performance.md
  - Reference:
      - docs/configuration.md
      - docs/reference/index.md
      - docs/reference/contracts.md
      - docs/reference/markets.md
      - docs/reference/instruments.md
      - docs/reference/policies.md
      - docs/reference/risk.md
      - docs/reference/trainers.md
