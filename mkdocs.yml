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
extra_css: [style.css]

nav:
  - Home: index.md
  - Start:
      - install.md
      - getting-started.md
      - tutorial-torch.md
      - from-flower.md
      - from-fairlearn.md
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
      - Load data on the actors: large-data.md
  - Reference:
      - commands.md
      - scenarios.md
      - data.md
      - Models and losses: models.md
      - python.md
      - algorithms.md
      - baselines.md
      - run-folder.md
  - API: api.md
  - Results:
      - Overview: results.md
      - Unseen rows: unseen-rows.md
      - benchmarks.md
      - convergence.md
      - adult.md
      - performance.md
      - memory.md
      - scaling.md
      - The paper: paper.md
  - Project:
      - CHANGELOG.md
      - upgrading.md
      - CONTRIBUTING.md
      - architecture.md
not_in_nav: /scripts/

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
            extensions:
              - griffe_sphinx # reads the "#:" comments on fields
              - scripts/mkdocs_hooks.py:DefaultsAsNumbers
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
