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
