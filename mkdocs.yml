site_name: botorch_crs
site_description: Contextual ranking and selection for BoTorch
site_dir: build/site
use_directory_urls: false
strict: true
extra_css: [site.css]
hooks: [tools/site_pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

nav:
  - index.md
  - Use:
      - studies.md
      - goals.md
      - prices-and-pools.md
      - guarantees.md
      - choosing.md
      - pairing.md
      - contexts.md
      - botorch.md
      - ax.md
      - long-runs.md
      - likelihoods.md
      - baselines.md
  - Reference:
      - api.md
      - methods.md
      - storage-format.md
      - changelog.md
      - architecture.md
  - Measurements:
      - evidence.md
      - reproduction.md
      - performance.md

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: false
            docstring_section_style: list
            # Names that share a description are listed on one line.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_named_value: false, returns_multiple_items: false}
            filters: ["!^_"]
            extensions: [tools/hide_internal.py]
