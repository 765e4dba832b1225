name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install uv
      - run: bash .ci/run

  # The whole suite needs Linux. These run the command as a user would, and the tests that are portable.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    runs-on: ${{ matrix.system }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install uv
      - run: uv sync --locked
      - name: Fit the example
        run: |
          uv run qmrifit --list-methods
          uv run qmrifit-example example --participants 2 --shape 22 28 24
          uv run qmrifit example example/derivatives/qmrifit participant --dry-run
          uv run qmrifit example example/derivatives/qmrifit participant --full-validation
          uv run qmrifit example example/derivatives/qmrifit group
      - run: uv run pytest tests/methods tests/cli/test_habits.py tests/derivatives/test_earlier_release.py

  image:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: docker build --build-arg REVISION="$GITHUB_SHA" --build-arg IMAGE=qmrifit:ci --tag qmrifit:ci .
      - name: Fit the example in the image
        run: |
          mkdir example
          docker run --rm --user "$(id -u):$(id -g)" --volume "$PWD/example:/data" \
            --entrypoint qmrifit-example qmrifit:ci /data
          IMAGE=qmrifit:ci examples/docker.sh example maps --strict-validation
