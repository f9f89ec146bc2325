site_name: fedepo
site_description: Fair (min-max) federated learning on Ray
strict: true

theme:
  name: material
  font: false # the site loads nothing from the internet; so it has no repo_url either
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

nav:
  - Home: index.md
  - Start:
      - getting-started.md
  - How to:
      - Fit with scikit-learn: estimators.md
      - Be fair to groups: groups.md
      - Do well on unseen rows: generalization.md
      - Report other metrics: metrics.md
      - Check a result: diagnoses.md
      - Fine-tune a pretrained model: pretrained.md
      - Compare algorithms: comparing.md
      - Write an algorithm: custom-algorithms.md
      - gpu.md
      - Run on a cluster: cluster.md
  - Reference:
      - scenarios.md
      - data.md
      - Models and losses: models.md
      - python.md
      - algorithms.md
      - baselines.md
      - run-folder.md
  - API: api.md
  - Results:
      - benchmarks.md
      - convergence.md
      - Speed: performance.md
      - memory.md
      - The paper: paper.md
  - Project:
      - upgrading.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks: [scripts/mkdocs_hooks.py]
watch: [fedepo]

plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+' # so that "fraction" finds data.test_fraction
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [griffe_sphinx] # reads the "#:" comments on fields
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
