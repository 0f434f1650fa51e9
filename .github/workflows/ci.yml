name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # .ci/run installs Debian's packages; Ubuntu has Chromium only as a snap. The tests make namespaces, mounts and
    # cgroups, which takes privileges, and the children of killed processes need an init to reap them.
    container:
      image: debian:bookworm
      options: --privileged --init --shm-size 1g
    steps:
      # Without git, the checkout would be a tarball. Its folder belongs to the runner's user, and the job runs as root.
      - name: Install git, make and Python
        run: |
          apt-get update -qq
          DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends ca-certificates git make python3-venv
          git config --system --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # tests/released installs the released commits from the history
          persist-credentials: false
      - run: sh .ci/run
