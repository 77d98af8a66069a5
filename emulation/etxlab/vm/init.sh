#!/busybox sh
# The guest's first process. The host's root is read-only below; what the guest writes stays in RAM.
set -e
/busybox mkdir -p /bin /proc /host /scratch /root
/busybox mount -t proc proc /proc
/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done

ninep=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $ninep,ro,cache=loose host /host
mount -t tmpfs -o mode=755 scratch /scratch
mkdir /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host,upperdir=/scratch/upper,workdir=/scratch/work root /root

mount -t proc proc /root/proc
mount -t sysfs sys /root/sys
mount -t debugfs debug /root/sys/kernel/debug
mount -t devtmpfs dev /root/dev
mount -t tmpfs -o mode=755 run /root/run
mkdir -p /root/dev/pts /root/dev/shm /root/run/vm/job
mount -t devpts pts /root/dev/pts
mount -t tmpfs shm /root/dev/shm
mkdir -p /root/dev/net
mknod -m 666 /root/dev/net/tun c 10 200  # opening it loads the module
ln -s /proc/self/fd /root/dev/fd
ln -s fd/0 /root/dev/stdin
ln -s fd/1 /root/dev/stdout
ln -s fd/2 /root/dev/stderr

mount -t 9p -o $ninep job /root/run/vm/job
cp /busybox /root/run/vm/busybox
: > /root/run/vm/job/booted
exec switch_root /root /bin/sh /run/vm/job/boot.sh
