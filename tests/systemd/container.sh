#!/bin/sh
# Usage: [DEBIAN=SYSTEM [WHOLE=1]] container.sh ROOT FOLDER...
# Builds a small system in ROOT, and becomes its systemd. It has each FOLDER, read-only, and either
# the host's /usr or a copy of SYSTEM. WHOLE starts udev and all else: in a virtual machine only.
# Run as process 1 of new mount, PID, network, IPC, UTS and cgroup namespaces.
set -eu
root=$1
shift

mount -t tmpfs -o mode=755 root "$root"
cd "$root"
if [ -n "${DEBIAN:-}" ]; then
    mkdir upper work merged
    mount -t overlay -o "lowerdir=$DEBIAN,upperdir=upper,workdir=work" root merged
    cd merged
fi
mkdir -p dev etc/systemd/system proc root run sys tmp var/log var/tmp
chmod 1777 tmp var/tmp
chmod 700 root

share() {
    mkdir -p ".$1"
    mount --bind -o ro "$1" ".$1"
}
if [ -z "${DEBIAN:-}" ]; then
    share /usr
    for name in bin sbin lib lib64; do
        if [ -L "/$name" ]; then cp -P "/$name" .; elif [ -d "/$name" ]; then share "/$name"; fi
    done
    for name in alternatives ld.so.cache os-release protocols; do
        if [ -e "/etc/$name" ]; then cp -a "/etc/$name" etc/; fi
    done
    echo 'root:x:0:0::/root:/bin/sh' >etc/passwd
    echo 'root:x:0:' >etc/group
fi
for folder; do share "$folder"; done
tr -d - </proc/sys/kernel/random/uuid >etc/machine-id

mount -t tmpfs -o mode=755 dev dev
mkdir dev/net dev/shm
mknod -m 666 dev/null c 1 3
mknod -m 666 dev/zero c 1 5
mknod -m 666 dev/random c 1 8
mknod -m 666 dev/urandom c 1 9
mknod -m 666 dev/net/tun c 10 200
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=666 pts dev/pts
ln -s pts/ptmx dev/ptmx

# Of the kernel's settings, only those of this network namespace can be changed.
mount -t proc proc proc
mount --bind proc/sys/net proc/sys/net
mount --rbind proc/sys proc/sys
mount -o remount,bind,ro proc/sys
mount -t sysfs -o "$([ -n "${WHOLE:-}" ] && echo rw || echo ro)" sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup

if [ -z "${WHOLE:-}" ]; then
    # Start the journal and nothing else of the distribution's.
    for wants in usr/lib/systemd/system/*.target.wants; do mount -t tmpfs -o ro none "$wants"; done
    rm -rf etc/systemd/system/*.wants
    needs="basic.target systemd-journald.service"
    printf '[Unit]\nRequires=%s\nAfter=%s\n' "$needs" "$needs" >etc/systemd/system/multi-user.target
fi
ln -s /dev/null etc/systemd/system/systemd-journald-audit.socket
ln -s /dev/null etc/systemd/system/tmp.mount

mkdir old
pivot_root . old
umount -l /old
exec env -i container=etxd-test setpriv --bounding-set -sys_module,-sys_time,-sys_rawio \
    /usr/lib/systemd/systemd --unit=multi-user.target
