site_name: robustreg_jax
site_description: Robust, sparse and structured regression in JAX
site_dir: dist/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  tools/
hooks:
  - docs/tools/pages.py
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start here:
      - index.md
      - start.md
      - choosing.md
      - A tour on real data: notebooks/tour.md
      - glossary.md
  - Whole analyses:
      - Wages: wages.md
      - Medical costs: costs.md
      - Counts of visits: visits.md
  - How to:
      - Use data frames and formulas: frames.md
      - Work with scikit-learn and plots: sklearn.md
      - Get standard errors: inference.md
      - Choose λ yourself: selection.md
      - Select groups and set bounds: groups.md
      - Fit a curve: curves.md
      - Fit counts and amounts: counts.md
      - Fit a sparse X: sparse.md
      - Fit without storing X: operators.md
      - Fit a nonlinear model: models.md
      - Differentiate a fit: transforms.md
      - Run batches and use devices: batching.md
      - Write a loss or penalty: extending.md
      - Come from another package: migrating.md
      - Notebooks:
          - notebooks/sweeps_and_tuning.md
          - notebooks/solver_as_layer.md
          - notebooks/compressed_sensing.md
          - notebooks/accelerator_benchmark.md
  - Methods:
      - fit.md
      - screen.md
      - objectives.md
      - trimmed.md
      - mm.md
      - structures.md
      - subgroups.md
      - solvers.md
      - papers.md
  - Reference:
      - api.md
      - Functions: reference/functions.md
      - Classes: reference/classes.md
      - Modules: reference/modules.md
      - combinations.md
      - compiling.md
      - benchmarks.md
      - speed.md
      - changelog.md
  - Development:
      - development.md
      - architecture.md
      - algorithms.md
