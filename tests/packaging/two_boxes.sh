# Runs in the virtual machine: boots two Debian systems, each with a simulated radio called wlan0,
# then runs the steps in $1. Usage: two_boxes.sh STEPS SYSTEM PACKAGE
set -eu
steps=$1 system=$2 package=$3
here=$(dirname "$0")
until_true() { for _ in $(seq 600); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done; return 1; }

# A box has no modules of its own, and the kernel would look for them here in any case.
modprobe mac80211_hwsim radios=3
mount -t cgroup2 cgroup2 /sys/fs/cgroup

# Usage: on NUMBER SCRIPT
on() {
    nsenter --target="$(cat "/run/box$1.pid")" --all \
        env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -ec "cd /root; $2"
}

for box in 0 1; do
    mkdir /run/box$box /sys/fs/cgroup/box$box
    DEBIAN=$system WHOLE=1 sh -c 'echo $$ >"$0/cgroup.procs"; exec "$@"' /sys/fs/cgroup/box$box \
        unshare --mount --pid --net --ipc --uts --cgroup --fork \
        sh "$here/../systemd/container.sh" /run/box$box </dev/null >&2 &
    until_true pgrep -xP $! systemd
    pgrep -xP $! systemd >/run/box$box.pid
    ip link set wlan$box name wlan0
    iw phy phy$box set netns "$(cat /run/box$box.pid)"
    until_true on $box 'systemctl is-active multi-user.target'
    on $box "cat >$(basename "$package")" <"$package"
done

trap 'for box in 0 1; do on $box "journalctl -q -n 30" >&2; done' EXIT
began=$(cut -d. -f1 /proc/uptime)
# shellcheck disable=SC1090
. "$steps"
echo "The steps took $(($(cut -d. -f1 /proc/uptime) - began)) s."
