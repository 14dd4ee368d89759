site_name: oga-ray
docs_dir: build/docs  # Which manual/site.py fills from docs/.
site_dir: site
use_directory_urls: false  # So that the site opens from the disk.
theme:
  font: false  # Or each page would ask another host for it.
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
nav:
  - Home: index.md
  - tutorial.md
  - auto.md
  - gallery.md
  - Use: [problems.md, shapes.md, quantities.md, modes.md, systems.md, inverse.md, data.md, tables.md, settings.md, errors.md, sweeps.md, studies.md, results.md, cluster.md]
  - Figures: [accuracy.md, paper.md, performance.md]
  - Reference: [method.md, api.md, upgrading.md, architecture.md]
