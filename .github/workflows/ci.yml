# This workflow passes actionlint. It has never run on GitHub.
name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: Test (${{ matrix.os }}, Python ${{ matrix.python }}, ${{ matrix.cxx }}, torch ${{ matrix.torch }})
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-24.04, python: "3.11", cxx: g++, torch: 2.10.0, floors: "1"}
          - {os: ubuntu-24.04, python: "3.12", cxx: clang++, torch: 2.13.0, floors: ""}
          - {os: ubuntu-24.04, python: "3.13", cxx: g++, torch: 2.13.0, floors: ""}
          - {os: ubuntu-24.04-arm, python: "3.12", cxx: g++, torch: 2.13.0, floors: ""}
    env:
      CXX: ${{ matrix.cxx }}
      FLOORS: ${{ matrix.floors }}
      TORCH: torch==${{ matrix.torch }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install the CPU build of torch, which is far smaller
        run: |
          python3 -m venv .venv
          pipx run uv pip install --python .venv --torch-backend cpu "$TORCH"
      - run: make test

  wheels:
    name: Wheels (${{ matrix.os }})
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm]
    steps:
      - uses: actions/checkout@v4
      - run: pipx run cibuildwheel --output-dir dist
      - uses: actions/upload-artifact@v4
        with:
          name: wheels-${{ matrix.os }}
          path: dist

  sdist:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: pipx run build --sdist
      - uses: actions/upload-artifact@v4
        with:
          name: sdist
          path: dist
