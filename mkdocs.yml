site_name: nnunet-dmt
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/tools/front_page.py]
exclude_docs: |
  tools/
  *.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., export]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Start: [concepts.md, tutorial.md]
  - Guides: [guides/ct.md, guides/axons.md, guides/em.md, guides/large.md, guides/clinic.md]
  - Train: [formats.md, cells.md, loss.md, method.md]
  - Predict: [bundles.md, reconnecting.md, reports.md, review.md, blocks.md, deployment.md]
  - Measure: [metrics.md, centrelines.md]
  - Figures: [results.md, performance.md]
  - Reference: [cli.md, api.md, architecture.md]
