site_name: distkkf
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would come from another host
use_directory_urls: false # so that the built pages also open as files
extra_css:
  - site.css
validation:
  omitted_files: warn
  anchors: warn
hooks:
  - scripts/site_hooks.py
markdown_extensions:
  - tables
  - fenced_code
  - toc: # the same anchors as on GitHub
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            merge_init_into_class: true
            members: false
nav:
  - distkkf: index.md
  - glossary.md
  - Tutorials:
      - tutorials/1-the-papers-filter.md
      - tutorials/2-your-own-filter.md
      - tutorials/3-your-own-pings.md
      - tutorials/4-your-own-admm.md
      - tutorials/5-your-own-model.md
  - Guides:
      - predict.md
      - measurements.md
      - report.md
      - sweeps.md
      - links.md
      - faults.md
      - learning.md
      - models.md
      - plugins.md
      - clusters.md
      - udp.md
  - Findings:
      - overhead.md
      - centre.md
      - robustness.md
      - accuracy.md
      - performance.md
  - Reference:
      - scenario.md
      - formats.md
      - output.md
      - python.md
      - signatures.md
      - estimation.md
      - intervals.md
      - method.md
      - schemes.md
      - datagrams.md
      - architecture.md
      - CONTRIBUTING.md
