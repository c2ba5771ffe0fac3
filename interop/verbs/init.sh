#!/busybox sh
# The guest's first process: mount the host's folders, make a SoftRoCE device, run one job.
/busybox mkdir -p /bin /guest/job
/busybox --install -s /bin
export PATH=/bin
trap 'sync; poweroff -f' EXIT
set -e

for module in /*.ko; do insmod "$module"; done

cd /guest
mkdir proc sys dev etc tmp
ln -s usr/bin usr/sbin usr/lib usr/lib64 .
mount -t proc proc proc
mount -t sysfs sysfs sys
mount -t devtmpfs devtmpfs dev
mount -t devtmpfs devtmpfs /dev
mount -t tmpfs tmpfs tmp
mkdir dev/shm
mount -t tmpfs tmpfs dev/shm

virtio=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $virtio job job
while read -r tag folder; do
    mkdir -p ".$folder"
    mount -t 9p -o $virtio,ro,cache=loose "$tag" ".$folder"
done < job/shares
cp job/ld.so.cache etc
echo "127.0.0.1 localhost" > etc/hosts
echo "root:x:0:0::/tmp:/bin/sh" > etc/passwd

# The guest has no NIC, so nothing sent to this address leaves it.
ip link set lo up
ip link set dummy0 mtu 9000 up
ip address add 192.0.2.1/24 dev dummy0
chroot . /usr/bin/rdma link add rxe0 type rxe netdev dummy0

# Through a pipe, or programs would take the serial line for a terminal.
chroot . /bin/sh /job/run < /dev/null 2>&1 | cat
