# Runs in the virtual machine, whose kernel has WireGuard, GRE and flowtables. A line a - b - c.
# Each thing that it sees is a line "KEY VALUE" on stdout.
set -eu
cd /run
until_true() { for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done; return 1; }
on() { node=$1; shift; ip netns exec "$node" "$@"; }
trap 'tail -n 20 /run/*.log >&2' EXIT

for node in a b c; do ip netns add $node; ip -n $node link set lo up; done
ip -n a link add wan0 type veth peer name wan0 netns b
ip -n b link add mesh0 type veth peer name mesh0 netns c
ip -n a address add 172.16.1.2/24 dev wan0
ip -n b address add 172.16.1.1/24 dev wan0
ip -n b address add 172.16.2.2/24 dev lo
ip -n b address add 172.16.3.2/24 dev lo
for link in a:wan0 b:wan0 b:mesh0 c:mesh0; do ip -n "${link%:*}" link set "${link#*:}" up; done
ip -n a route add default via 172.16.1.1
on a sysctl -qw net.ipv4.conf.wan0.rp_filter=1

# Each tunnel's far end lies in a network that b announces through it.
umask 077
for node in a b; do wg genkey >$node.key; ip -n $node link add wg0 type wireguard; done
on a wg set wg0 private-key a.key peer "$(wg pubkey <b.key)" endpoint 172.16.2.2:51820 allowed-ips 0.0.0.0/0
on b wg set wg0 private-key b.key listen-port 51820 peer "$(wg pubkey <a.key)" allowed-ips 0.0.0.0/0
ip -n a link add gre1 type gre remote 172.16.3.2 local 172.16.1.2 ttl 64
ip -n b link add gre1 type gre remote 172.16.1.2 local 172.16.3.2 ttl 64
for link in a:1:wg0 a:1:gre1 b:2:wg0 b:2:gre1 b:2:mesh0 c:3:mesh0; do
    rest=${link#*:}
    ip -n "${link%%:*}" address add "10.0.0.${rest%:*}/24" dev "${rest#*:}"
    ip -n "${link%%:*}" link set "${rest#*:}" up
done
on b nft -f - <<'END'
table inet fast {
    flowtable f { hook ingress priority 0; devices = { wg0, gre1, mesh0 }; }
    chain forward { type filter hook forward priority 0; meta l4proto udp flow add @f; }
}
END

on a etxd run wg0 gre1 >a.log 2>&1 &
on b etxd run wg0 gre1 mesh0 --announce 172.16.2.0/24 --announce 172.16.3.0/24 >b.log 2>&1 &
on c etxd run mesh0 >c.log 2>&1 &
for far in 172.16.2.9 172.16.3.9 10.0.0.3; do until_true on a ping -c1 -W2 $far; done
echo "host_route $(ip -n a route get 172.16.2.9 | head -n 1)"
sleep 15 # a tunnel that carried itself would be silent by now
echo "neighbours $(on a etxd neighbors --json | tr -d '\n')"

# A flow in both directions, which only the flowtable forwards once it has begun.
flow() {
    on "$1" timeout 200 python3 -c "
import socket, time
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.bind(('', 5000))
while True:
    sock.sendto(b'x', ('$2', 5000))
    time.sleep(0.1)" &
}
flow a 10.0.0.3
flow c 10.0.0.1
unseen() {
    on b grep -q OFFLOAD /proc/net/nf_conntrack && ! on b nft list set ip etxd relayed | grep -q 10.0.0
}
until_true unseen
sleep 8 # longer than a route counts as in use
until_true unseen
echo "routes $(on b etxd routes --json | tr -d '\n')"
