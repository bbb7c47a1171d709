#!/usr/bin/env bash
# Makes "$1/rustc", a compiler for wasm32-wasip2, on a Debian machine that cannot reach rustup's server.
#
# Debian packages a recent rustc, its library's source and wasi-libc, but not that target. This unpacks
# them under "$1" and compiles the library there. It installs nothing, and needs no root.
set -euo pipefail

home=$1
target=wasm32-wasip2
rustlib=$home/usr/lib/rustlib

mkdir -p "$(dirname "$home")"
exec 9>"$home.lock"
flock 9
[[ -e $home/ready ]] && exit
echo "Building a $target compiler from Debian's packages. This happens once, and takes about 90 s."
rm -rf "$home"
mkdir -p "$home/scratch/lists/partial"
cd "$home/scratch"

# Package lists of its own, since the system's may be absent or stale.
apt=(-qq -o "Dir::State::lists=$PWD/lists" -o "Dir::Cache=$PWD" -o "APT::Sandbox::User=$(id -un)" -o Debug::NoLocking=1)
apt-get "${apt[@]}" update
dependency() { apt-cache "${apt[@]}" depends "$1" | grep -o "$2" | sed -n 1p; }
std=$(dependency libstd-rust-web-dev 'libstd-rust-web-[0-9][0-9.]*')
llvm=$(dependency "$std" 'libllvm[0-9]*')
apt-get "${apt[@]}" download rustc-web libstd-rust-web-dev rust-web-src wasi-libc "$std" "$llvm"
for package in ./*.deb; do dpkg -x "$package" "$home"; done

printf '#!/usr/bin/env bash\nLD_LIBRARY_PATH=%q exec %q "$@"\n' \
  "$home/usr/lib/$(gcc -print-multiarch)" "$home/usr/bin/rustc" >"$home/rustc"
chmod +x "$home/rustc"

(
  cd "$rustlib/src/rust/library"
  unset CARGO_ENCODED_RUSTFLAGS RUSTC_WRAPPER RUSTC_WORKSPACE_WRAPPER
  export RUSTC=$home/rustc RUSTC_BOOTSTRAP=1 __CARGO_DEFAULT_LIB_METADATA=guest
  export RUSTFLAGS='-Zforce-unstable-if-unmarked -Cembed-bitcode=yes'
  cargo build --quiet --release --target $target -p sysroot --features backtrace --target-dir "$home/scratch/build"
)
mkdir -p "$rustlib/$target/lib/self-contained"
cp build/$target/release/deps/*.{rlib,rmeta} "$rustlib/$target/lib"
cp "$home"/usr/lib/wasm32-wasi/{crt1-command.o,crt1-reactor.o,libc.a} "$rustlib/$target/lib/self-contained"

# The component linker is not in Debian, but every rustup toolchain has it.
host=$(rustc --print host-tuple)
ln -sfn "$(rustc --print sysroot)/lib/rustlib/$host/bin" "$rustlib/$host/bin"

cd "$home"
rm -rf scratch
touch ready
