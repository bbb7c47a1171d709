# shellcheck shell=bash
# Sourced by the other scripts. Each function installs what is missing, and fails if it cannot.

export PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

# need COMMAND PACKAGE...: installs the Debian packages unless the command is there.
need() {
  command -v "$1" >/dev/null || install_packages "${@:2}"
}

install_packages() {
  local as_root=()
  [[ $EUID == 0 ]] || as_root=(sudo)
  echo "Installing $*" >&2
  command -v apt-get >/dev/null && "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2 && return
  echo "Could not install $*. Install it with this system's package manager, and try again." >&2
  return 1
}

need_rust() {
  need cc build-essential || return
  if ! command -v cargo >/dev/null; then
    need curl curl ca-certificates || return
    echo "Installing Rust with rustup" >&2
    curl --proto '=https' -fsS https://sh.rustup.rs | sh -s -- -y --no-modify-path
  fi
}

# need_venv DIR REQUIREMENTS: makes a Python environment with those packages.
need_venv() {
  cmp -s "$2" "$1/installed.txt" && return
  need python3 python3 || return
  [[ -x $1/bin/pip ]] || python3 -m venv "$1" || { install_packages python3-venv && python3 -m venv "$1"; } || return
  "$1/bin/pip" install -q --disable-pip-version-check -r "$2" && cp "$2" "$1/installed.txt"
}

# What `torpor build` needs for apps in Python and TypeScript.
need_guest_tools() {
  need python3 python3 && need npm npm || return
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
}
