# Runs the environments of tox.ini on each push and pull request.
name: Tests

on:
  push:
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tox:
    name: ${{ matrix.env }}
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", env: test-oldestdeps }
          - { python: "3.11", env: py311-test }
          - { python: "3.12", env: py312-test-alldeps }
          - { python: "3.13", env: py313-test-alldeps }
          - { python: "3.13", env: style }
          - { python: "3.13", env: build_docs }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install tox
      - run: tox -e ${{ matrix.env }}
