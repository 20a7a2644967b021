site_name: lazygp-jax
strict: true
use_directory_urls: false  # so that site/index.html opens without a server

theme:
  name: material
  font: false  # the site asks for nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

nav:
  - Start:
      - Overview: index.md
      - guide.md
      - examples.md
  - Set up a study:
      - spaces.md
      - scales.md
      - earlier-work.md
  - Run it:
      - early-stopping.md
      - frameworks.md
      - cli.md
      - parallel.md
  - Use its results:
      - results.md
      - dashboard.md
      - storage.md
  - Go further:
      - hypergradients.md
      - core.md
      - architecture.md
  - Judge it:
      - search.md
      - benchmarks.md
      - reproduce.md
  - Look up:
      - reference.md
      - api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/docs_hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            filters: public
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
