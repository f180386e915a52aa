# `make docs` builds the manual into build/site. Its pages ask no other host for anything.
site_name: jcc-dist
site_description: The cheapest controller that stays safe with the probability that you choose
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open as files
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/theme/hooks.py
watch:
  - jcc_dist
  - jobs

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  favicon: theme/icon.svg
  palette:
    primary: custom
    accent: custom
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css:
  - theme/style.css
extra:
  generator: false
  polyfills:
    - theme/iframe-worker.js  # The offline plugin looks for this name, or else loads one from the web.

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - notebook.md
      - Gallery:
          - All examples: gallery/index.md
          - gallery/drone.md
          - gallery/insulin.md
          - gallery/battery.md
  - Guides:
      - Describe the problem:
          - objectives.md
          - own-systems.md
          - real-systems.md
          - missions.md
          - tables-and-maps.md
      - Solve it:
          - refinement.md
          - choosing-a-grid.md
          - gaussian.md
          - proof.md
          - learning.md
      - Use the result:
          - c-export.md
          - studies.md
          - tracking.md
      - Use more machines:
          - service.md
          - clusters.md
  - Explanation:
      - method.md
      - solvers.md
      - theorem.md
      - results.md
      - performance.md
      - paper.md
      - For contributors:
          - architecture.md
          - extending.md
  - Reference:
      - job-file.md
      - commands.md
      - reference/cli.md
      - reference/python.md
      - stored-runs.md
      - glossary.md
