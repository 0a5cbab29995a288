site_name: jaxps
site_description: Propensity-score estimation of treatment effects in JAX
# The built pages then open from a folder too.
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [jaxps, README.md, CHANGELOG.md, CONTRIBUTING.md]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            line_length: 84
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - An analysis:
          - concepts.md
          - choosing.md
          - formulas.md
          - files.md
          - missing.md
          - inference.md
          - sensitivity.md
          - paper.md
          - output.md
          - translating.md
      - Other designs:
          - outcomes.md
          - longitudinal.md
          - surveys.md
          - matching.md
          - arms.md
          - learners.md
          - scores.md
          - averaging.md
      - Computing:
          - backend.md
          - simulation.md
          - scaling.md
          - caching.md
  - Reference:
      - contents.md
      - Public names: reference.md
      - The interface:
          - api/analysis.md
          - api/results.md
          - api/options.md
          - api/arrays.md
          - api/kernels.md
          - api/simulation.md
          - api/errors.md
          - api/commands.md
          - warnings.md
      - Definitions and evidence:
          - methods.md
          - limits.md
          - coverage.md
          - replication.md
          - performance.md
      - The project:
          - changelog.md
          - contributing.md
          - architecture.md
