# micromamba create -f environment.yml, or conda env create -f environment.yml.
# A test keeps this in step with pyproject.toml.
name: gmlib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - clarabel>=0.11
  - control>=0.10
  - cvxpy>=1.9
  - distributed>=2025.1
  - hatchling>=1.27
  - hypothesis>=6.120
  - ipykernel>=6.29
  - ipython>=8.18
  - ipywidgets>=8.1
  - jupyter_client>=8.6
  - jupyter_core>=5.7
  - jupyterlab>=4.3
  - matplotlib>=3.10
  - mypy>=1.15
  - nbformat>=5.10
  - nbval>=0.11
  - numpy>=2.2
  - packaging>=24.2
  - pandas>=2.2
  - papermill>=2.6
  - pillow>=11
  - psutil>=6.1
  - pytest>=8.3
  - pytest-xdist>=3.6
  - pyyaml>=6
  - ruff>=0.11
  - scikit-learn>=1.6
  - scipy>=1.15
  - seaborn>=0.13
  - tqdm>=4.66
  - pip
  - pip:
      - furo>=2025.12
      - import-linter>=2.3
      - mosek>=11
      - myst-nb>=1.3
      - playwright>=1.50
      - sphinx>=8.2
      - sphinx-mathjax-offline>=0.0.2
      - -e .
