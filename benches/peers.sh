#!/bin/sh
# Installs what the peers need, on Debian or Ubuntu, and runs the suite with all of them.
# Arguments go to the suite: benches/peers.sh --only peers
set -eu
cd "$(dirname "$0")/.."

missing=
for package in gcc libc6-dev libpmemobj-dev librocksdb-dev; do
    dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null |
        grep -qx installed || missing="$missing $package"
done
if [ -n "$missing" ]; then
    sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update
    # shellcheck disable=SC2086
    $sudo apt-get install --yes --no-install-recommends $missing
fi

exec cargo run --release -p pronto-benches --features peers -- "$@"
