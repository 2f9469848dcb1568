site_name: pymc-oas
site_description: Bayesian mixtures with an unknown number of components, for PyMC
strict: true
use_directory_urls: false  # so that the built pages open from the disk

theme:
  name: readthedocs
  highlightjs: false  # which would load from the network. Pygments colours the code instead
extra_css: [tables.css]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false  # the steps take `model` and `rng` through their base
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            # A public class has members for the package's other folders, which are not public.
            members: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/tables.md
      - guides/codebook.md
      - guides/checking.md
      - guides/groups.md
      - guides/gaps.md
      - guides/columns.md
      - guides/units.md
      - guides/results.md
      - guides/plots.md
      - guides/saving.md
      - guides/sklearn.md
      - guides/recipes.md
  - Your own model:
      - guides/models.md
      - guides/priors.md
      - guides/kernels.md
      - guides/custom.md
      - guides/samplers.md
  - Look up:
      - reference.md
      - glossary.md
  - How it works:
      - performance.md
      - methods/guesses.md
      - methods/table-model.md
      - methods/hyperparameters.md
      - methods/grouping.md
      - methods/selecting.md
      - methods/unit-model.md
      - methods/sampling.md
      - methods/numerics.md
      - methods/formats.md
      - methods/paper-tables.md
      - architecture.md
