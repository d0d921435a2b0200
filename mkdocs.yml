# `make docs` copies the pages here first, so that their links are the same as in the repository.
site_name: acss_ppl
docs_dir: output/pages
site_dir: output/site
use_directory_urls: false
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
  - pymdownx.superfences
  - pymdownx.highlight
plugins:
  - search
  - mkdocs-jupyter:
      cache: false
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_source: false
            show_bases: false
            separate_signature: false
            show_signature: false
nav:
  - README.md
  - docs/tutorial.md
  - Checking:
      - docs/guide.md
      - docs/reports.md
      - docs/hierarchical.md
      - docs/compare.md
      - docs/estimators.md
  - Mending:
      - docs/mend.md
      - docs/expand.md
  - docs/independence.md
  - Models:
      - docs/models.md
      - docs/tables.md
      - docs/stan.md
      - docs/any-model.md
      - docs/numpyro.md
  - Notebooks:
      - notebooks/1_quick_start.ipynb
      - notebooks/2_posterior_predictive.ipynb
      - notebooks/3_emitted_model.ipynb
      - notebooks/4_estimators.ipynb
      - notebooks/5_contaminated_behrens_fisher.ipynb
      - notebooks/6_conditional_independence.ipynb
      - notebooks/7_hierarchical_bambi.ipynb
      - notebooks/8_stan_program.ipynb
  - docs/api.md
  - docs/reference.md
  - docs/alternatives.md
  - Methods:
      - docs/technical/method.md
      - docs/technical/copies.md
      - docs/technical/statistics.md
      - docs/technical/independence-method.md
      - docs/technical/files.md
  - Measurements:
      - docs/technical/validation.md
      - docs/technical/validation-check.md
      - docs/technical/validation-latent.md
      - docs/technical/validation-seed.md
      - docs/technical/validation-any-model.md
      - docs/technical/validation-mend.md
      - docs/technical/validation-independence.md
      - docs/technical/coverage.md
      - docs/technical/speed.md
  - Developing:
      - docs/architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md
