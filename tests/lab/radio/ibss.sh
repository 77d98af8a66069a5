# Runs in the virtual machine: etxd on three mac80211 radios in a line, a - b - c.
# Each thing that it sees is a line "KEY VALUE" on stdout.
set -eu
cd /run
until_true() { for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 1; done; return 1; }
hears() { echo "$2" > "/sys/kernel/debug/ieee80211/phy$1/hwsim/group"; }  # a mask: any bit in common
trap 'tail -n 20 /run/*.log >&2' EXIT

echo "devices $(ls /sys/class/net)"
modprobe mac80211_hwsim radios=3
# So that only the driver can report a break soon.
printf 'check_interval = 10\n' > etxd.toml
number=0
for node in a b c; do
    ip netns add $node
    iw phy phy$number set netns name $node
    ip netns exec $node sh -ec "
        iw dev wlan$number set type ibss
        ip link set wlan$number name mesh0 up
        ip link set lo up
        ip address add 10.0.0.$((number + 1))/24 dev mesh0
        iw dev mesh0 ibss join test 2412 fixed-freq 02:ca:ff:ee:ba:01 beacon-interval 1000"
    number=$((number + 1))
done
hears 0 1; hears 1 3; hears 2 2

until_true ip netns exec a ping -c1 -W1 10.0.0.2
ip netns exec a ping -c2 -W1 10.0.0.3 >/dev/null && echo "direct yes" || echo "direct no"
echo "mode $(ip netns exec a iw dev mesh0 info | sed -n 's/.*type //p')"

start() {
    metric=$1 daemons=
    shift
    for node; do
        ip netns exec $node etxd run mesh0 --config etxd.toml --metric $metric \
            --control /run/$node.sock --state-dir /run/$node > $node.log 2>&1 &
        daemons="$daemons $!"
    done
}
start etx a b c
for node in a b c; do until_true test -S $node.sock; done
until_true ip netns exec a ping -c1 -W1 10.0.0.3
echo "route $(ip -n a route get 10.0.0.3 | head -n 1)"

# The driver's word only starts a check, which the log does not show. So listen to it here too.
ip netns exec b python -uc '
import asyncio, socket
from etxd.linux.links.radio import Radios, RadioWatch
from etxd.protocol.addresses import format_address

class Listener:
    def station_left(self, link):
        print("doubts", format_address(link.address))

    def radio_read(self, interface, stations, busy):
        for link, report in stations.items():
            if report.failed:
                self.station_left(link)
            if report.bit_rate_bps and report.throughput_bps and report.signal_dbm < 0:
                print("rated", format_address(link.address))

async def main():
    watch = RadioWatch(Listener())
    watch.set_interfaces({"mesh0": Radios((socket.if_nametoindex("mesh0"),))})
    print("ready")
    await asyncio.Event().wait()

asyncio.run(main())' > driver.log 2>&1 & watcher=$!
until_true grep ready driver.log
mac() { ip netns exec "$1" cat /sys/class/net/mesh0/address; }
ip -n b neighbour replace 10.0.0.3 lladdr "$(mac c)" dev mesh0
ip netns exec a ping -q -i 0.05 -c 1200 10.0.0.3 >/dev/null 2>&1 & load=$!
ip netns exec b ping -q -r -I mesh0 -i 0.05 -c 1200 10.0.0.3 >/dev/null 2>&1 & load="$load $!"
until_true grep 'rated 10.0.0.3' driver.log
echo "breaks_before $(cat b.log driver.log | grep -c 'lost the link\|doubts')"
hears 2 4
until_true grep 'doubts 10.0.0.3' driver.log
until_true grep 'lost the link to 10.0.0.3' b.log
echo "failing $(grep -m1 'lost the link to 10.0.0.3' b.log)"
kill $load || true

# The kernel does the same when a station says that it leaves, or times out. This one is in range.
ip netns exec b iw dev mesh0 station del "$(mac a)"
until_true grep 'doubts 10.0.0.1' driver.log
until_true ip netns exec a ping -c1 -W1 10.0.0.2
echo "left $(grep -m1 'doubts 10.0.0.1' driver.log)"
kill $watcher

# With ETT, a link's capacity comes from the slower end's bit rate.
kill $daemons
wait
ip netns exec a iw dev mesh0 set bitrates legacy-2.4 11
ip netns exec b iw dev mesh0 set bitrates legacy-2.4 2
start ett a b
ip netns exec a ping -q -i 0.2 -w 120 10.0.0.2 >/dev/null &
until_true test -S a.sock
python -c '
import json, pathlib, time
from etxd.control.client import ask

for _ in range(60):
    time.sleep(1)
    links = ask(pathlib.Path("a.sock"), "neighbors")
    if any(1.1e6 < (link["capacity_bps"] or 0) < 1.3e6 for link in links):
        break
print("neighbors", json.dumps(links))'

# A bridge over the radio has another index, and is a radio all the same.
ip netns exec c sh -ec '
    ip link set mesh0 down
    ip link add br0 type bridge
    iw dev mesh0 interface add port0 type mp
    ip link set port0 master br0
    ip link set port0 up
    iw dev port0 mesh join test freq 2412
    ip address add 10.1.0.3/24 dev br0
    ip link set br0 up'
until_true ip netns exec c grep -x 1 /sys/class/net/port0/carrier
echo "bridged $(ip netns exec c etxd doctor br0 | grep -o 'port0 has 802.11s forwarding on')"
echo kept > "$1/kept"
echo discarded > "$2/discarded"
exit 7
