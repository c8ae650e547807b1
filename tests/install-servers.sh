#!/bin/sh
# Installs the real servers and tools that the tests start, if they are missing.
set -eu
PATH="$PATH:/usr/sbin:/usr/local/sbin"

missing=""
command -v mosquitto >/dev/null || missing="$missing mosquitto"
command -v influxd >/dev/null || missing="$missing influxdb"
servers=$missing
for tool in openssl sqlite3 systemd-analyze; do
    command -v $tool >/dev/null || missing="$missing ${tool%-analyze}"
done
command -v chromium-headless-shell >/dev/null || command -v chromium >/dev/null ||
    missing="$missing chromium-headless-shell"
command -v mosquitto_sub >/dev/null || missing="$missing mosquitto-clients"
[ -n "$missing" ] || exit 0

give_up() {
    echo "The tests need:$missing. Install with: sudo apt-get install$missing" >&2
    echo "Elsewhere than on Debian, put Mosquitto 2 and InfluxDB 1 (influxd) on the PATH." >&2
    exit 1
}

command -v apt-get >/dev/null || give_up
as_root=""
if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || give_up
    as_root="sudo"
    [ -t 0 ] || as_root="sudo -n"
fi
echo "Installing$missing with apt-get"
$as_root apt-get update -qq || true # one dead repository need not stop the others
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing || give_up
# Debian starts them as services, InfluxDB open to the network. The tests run their own copies.
if [ -n "$servers" ] && [ -d /run/systemd/system ]; then
    # shellcheck disable=SC2086
    $as_root systemctl disable --now $servers
fi
